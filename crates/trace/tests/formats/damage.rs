//! Cut and damaged binary files.

use crate::*;

/// A native trace of three blocks with one request each, and where each block ends.
fn blocks() -> (Vec<u8>, Vec<usize>) {
    let source = read(MSR);
    let mut writer = TraceWriter::new(OutputFormat::Iot, Vec::new(), source.timebase).unwrap();
    for request in source.requests() {
        let mut batch = Batch::default();
        batch.streams.clone_from(&source.batches[0].streams);
        batch.requests.push(request);
        writer.write(&batch).and_then(|()| writer.flush()).unwrap();
    }
    let file = writer.finish().unwrap().0;
    let next =
        |at: &usize| Some(at + 16 + u32::from_le_bytes(*file.get(*at..)?.first_chunk()?) as usize);
    let ends = std::iter::successors(Some(12), next).skip(2).take(3).collect();
    (file, ends)
}

#[test]
fn a_native_trace_cut_anywhere_opens_up_to_its_last_whole_block() {
    let (file, ends) = blocks();
    assert_eq!(read(&file).warnings, "");
    for length in 12..file.len() {
        let trace = read(&file[..length]);
        assert_eq!(
            trace.outline(),
            read(MSR).outline()[..ends.partition_point(|end| *end <= length)]
        );
        assert_says(&trace.warnings, "cut short");
    }
}

#[test]
fn damage_to_a_native_trace_is_never_taken_for_a_cut() {
    let (file, ends) = blocks();
    let flipped = |at: usize| [&file[..at], &[file[at] ^ 0x10], &file[at + 1..]].concat();
    for at in 12..file.len() {
        assert_says(&refusal(flipped(at)), "corrupt");
    }
    assert_says(&refusal(flipped(8)), "upgrade iomold");
    assert_says(&refusal([&file[..], b"more"].concat()), "past the trace's end");
    let salvaged = read_with(flipped(ends[0] + 20), |options| options.skip_bad = true).unwrap();
    assert_eq!((salvaged.requests().len(), salvaged.skipped()), (2, 1));
}

#[test]
fn a_damaged_parquet_file_is_refused_or_read_but_never_a_crash() {
    let file = read(MSR).written(OutputFormat::Parquet);
    assert_says(&refusal(&file[..file.len() - 1]), "cut short");
    let refused = (4..file.len()).filter(|at| {
        let mut damaged = file.clone();
        damaged[*at] ^= 0x5a;
        read_with(damaged, |_| {}).is_err()
    });
    assert!(refused.count() > file.len() / 4);
}

/// Found by fuzzing: a name grew past the limit as it was made UTF-8, and could not be read back.
#[test]
fn a_stream_name_that_is_not_utf8_is_kept_apart_or_refused() {
    let with_streams = |names: &[&[u8]]| {
        let rows = names.iter().flat_map(|name| [b"1,read,0,512,", *name, b"\n"].concat());
        b"time_ns,op,offset,size,stream\n".iter().copied().chain(rows).collect::<Vec<u8>>()
    };
    let trace = read(with_streams(&[b"caf\xe9", b"caf\xe8"]));
    assert_eq!(read(trace.written(OutputFormat::Csv)).streams(), ["caf\\xe9", "caf\\xe8"]);
    assert_says(&refusal(with_streams(&[&[0xff; 100]])), "over 256 bytes");
}
