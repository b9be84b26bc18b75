//! The speed of reading NFS from a packet capture.

use std::{
    fs::{self, File},
    io::{self, BufWriter, Write},
    path::Path,
};

use anyhow::{Result, ensure};
use etherparse::PacketBuilder;
use serde_json::Value;
use xshell::{Shell, cmd};

use super::imports::race;

const CALLS: u32 = 60_000;

pub(super) fn speed(shell: &Shell, iomold: &Path) -> Result<()> {
    let folder = tempfile::tempdir_in("/dev/shm")?;
    let (_inside, path) = (shell.push_dir(folder.path()), folder.path().join("t.pcap"));
    write(File::create(&path)?)?;
    let (seconds, ratio) = race(
        &cmd!(shell, "{iomold} model t.pcap -o m.iom"),
        &cmd!(shell, "tshark -n -q -r t.pcap -z rpc,srt,100003,3"),
    )?;
    let summary: Value = serde_json::from_str(&cmd!(shell, "{iomold} show --json m.iom").read()?)?;
    ensure!(summary["streams"][0]["calls"] == CALLS, "iomold did not read it all");
    println!(
        "model from pcap: {:.0} calls and {:.0} MiB a second, {ratio:.1} times as fast as tshark sums response times",
        f64::from(CALLS) / seconds,
        fs::metadata(&path)?.len() as f64 / seconds / 1_048_576.0,
    );
    Ok(())
}

/// NFS 3 over TCP and Ethernet: of every four calls, one reads 8 KiB and one writes as much.
fn write(out: File) -> io::Result<()> {
    const DATA_WORDS: usize = 2048;
    let (mut out, mut next) = (BufWriter::new(out), [1_u32; 2]);
    out.write_all(
        [0xa1b2_c3d4_u32, 0x0004_0002, 0, 0, 65_535, 1].map(u32::to_le_bytes).as_flattened(),
    )?;
    for id in 0..CALLS {
        let (attributes, data) =
            ([&[1, 0o644, 1, 0, 0, 0, 1 << 30][..], &[0; 14]].concat(), [id; DATA_WORDS]);
        let range = [0, id % 1000 * 8192, 8192];
        let (procedure, arguments, results) = match id % 4 {
            0 => (6, range.to_vec(), [&[1][..], &attributes, &[8192, 0, 8192], &data].concat()),
            1 => (
                7,
                [&range[..], &[0, 8192], &data].concat(),
                [&[0, 1][..], &attributes, &[8192, 0, 0, 0]].concat(),
            ),
            _ => (1, Vec::new(), attributes),
        };
        let call =
            [&[id, 0, 2, 100_003, 3, procedure, 0, 0, 0, 0, 16, 1, 2, 3, id % 997][..], &arguments]
                .concat();
        for (side, words) in
            [call, [&[id, 1, 0, 0, 0, 0, 0][..], &results].concat()].into_iter().enumerate()
        {
            let mark = 1 << 31 | (4 * words.len() as u32);
            let record: Vec<u8> =
                [mark].into_iter().chain(words).flat_map(u32::to_be_bytes).collect();
            for segment in record.chunks(1448) {
                let ([from, to], ports) =
                    ([side, 1 - side].map(|host| [10, 0, 0, 1 + host as u8]), [900, 2049]);
                let tcp = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4(from, to, 64).tcp(
                    ports[side],
                    ports[1 - side],
                    next[side],
                    60_000,
                );
                let (tcp, time_us) = (tcp.ack(next[1 - side]), id * 100 + 50 * side as u32);
                let length = tcp.size(segment.len()) as u32;
                out.write_all(
                    [time_us / 1_000_000, time_us % 1_000_000, length, length]
                        .map(u32::to_le_bytes)
                        .as_flattened(),
                )?;
                tcp.write(&mut out, segment).map_err(io::Error::other)?;
                next[side] += segment.len() as u32;
            }
        }
    }
    out.flush()
}
