//! The payload of a native trace's block.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| iomold_fuzz::read_iot_block(data));
