//! The payload of a batch that an agent sends.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| iomold_fuzz::read_packet(data));
