//! The tables of known layout.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| iomold_fuzz::read_as(
    data,
    &["csv", "msr", "spc", "fiu", "alibaba", "tencent", "systor"]
));
