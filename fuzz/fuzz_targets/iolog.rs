//! fio's logs.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| iomold_fuzz::read_as(data, &["iolog"]));
