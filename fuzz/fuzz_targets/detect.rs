//! Decompression, text decoding and the detection of formats.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| iomold_fuzz::read_detected(data));
