//! A column map, and the table that it describes.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| iomold_fuzz::read_mapped(data));
