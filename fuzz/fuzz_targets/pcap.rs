//! pcap and pcapng files, and the NFS in them.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| iomold_fuzz::read_as(data, &["pcap"]));
