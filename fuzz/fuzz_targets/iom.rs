//! The payload of a model.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| iomold_fuzz::read_model_payload(data));
