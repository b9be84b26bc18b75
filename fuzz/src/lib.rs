//! What the targets do with an input. Refusing it is fine; what is accepted must be in order, and
//! must survive being modelled, shown and written.

#![expect(clippy::unwrap_used, clippy::missing_panics_doc, reason = "a panic is a finding")]

use std::io::Cursor;

use iomold_analysis::{Comparison, Export, Summary, Tool};
use iomold_model::{Builder, Model, Options, Scaling, Synthesizer};
use iomold_trace::{
    Batch, BlockRequest, Input, OutputFormat, ReadError, ReadOptions, Timebase, Trace, TraceWriter,
    Unpacker,
};

/// Reads `data` as each of the named formats.
pub fn read_as(data: &[u8], formats: &[&str]) {
    for format in formats {
        let mut options = ReadOptions::default();
        options.format = Some(format.parse().unwrap());
        exercise(data, options);
    }
}

/// Reads `data` as whatever it looks like.
pub fn read_detected(data: &[u8]) {
    exercise(data, ReadOptions::default());
}

/// Takes the first line for a column map and the rest for its table.
pub fn read_mapped(data: &[u8]) {
    let (map, table) = data.split_at(data.iter().position(|byte| *byte == b'\n').unwrap_or(0));
    let (map, mut options) = (String::from_utf8_lossy(map), ReadOptions::default());
    options.ops = map.parse().unwrap_or_default();
    options.columns = map.parse().ok();
    exercise(table, options);
}

/// Gives `payload` the checksums that a fuzzer would never find.
pub fn read_iot_block(payload: &[u8]) {
    let stored = zstd::bulk::compress(payload, 1).unwrap();
    let header = words(&[stored.len() as u32, payload.len() as u32, crc32fast::hash(&stored)]);
    let checksum = words(&[crc32fast::hash(&header)]);
    read_detected(&[b"\x89IOT\r\n\x1a\n\x01\0\0\0".to_vec(), header, checksum, stored].concat());
}

/// Takes `payload` as a collector takes an agent's.
pub fn read_packet(payload: &[u8]) {
    let Ok(batch) = Unpacker::default().unpack(&zstd::bulk::compress(payload, 1).unwrap()) else {
        return;
    };
    assert!(batch.requests.is_sorted_by_key(|request| request.issued_ns));
    if batch.requests.iter().map(|request| u64::from(request.size)).sum::<u64>() < 16 << 20 {
        let mut builder = Builder::new(Timebase::default(), Options::frugal());
        builder.push(&batch);
        let model = builder.seal(batch.until_ns);
        assert_eq!(Model::read(model.to_bytes().unwrap().as_slice()).unwrap(), model);
    }
}

/// Gives `payload` a model's header and checksum.
pub fn read_model_payload(payload: &[u8]) {
    let stored = zstd::bulk::compress(payload, 1).unwrap();
    let header =
        [b"\x89IOM\r\n\x1a\n".to_vec(), words(&[1, stored.len() as u32, payload.len() as u32])]
            .concat();
    let checksum = words(&[crc32fast::hash(&[&header[..], &stored].concat())]);
    if let Ok(model) = Model::read([header, checksum, stored].concat().as_slice()) {
        check(&model);
    }
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn check(model: &Model) {
    assert!(!Summary::of(model).to_string().contains('\x1b'));
    assert!(Comparison::of(model, model, &[]).distance() <= 1.0);
    for tool in [Tool::Fio, Tool::Filebench, Tool::Iozone] {
        assert!(Export::of(model, tool, 4).files.iter().all(|file| file.text.is_ascii()));
    }
    let mut scaling = Scaling::default();
    (scaling.rate, scaling.address_space, scaling.size) = (0.7, 3.0, 0.5);
    scaling.read_share = Some(0.4);
    let mut of_files = Scaling::default();
    (of_files.duration, of_files.files, of_files.metadata_share) = (1.3, 2.5, Some(0.6));
    let [scaled, with_files] = [scaling, of_files].map(|scaling| model.clone().scale(scaling));
    let edited = [scaled, with_files, Model::join(vec![model.clone(); 2], true)];
    for model in edited.iter().flatten().chain([model]) {
        assert_eq!(&Model::read(model.to_bytes().unwrap().as_slice()).unwrap(), model);
        let mut batch = Batch::default();
        Synthesizer::new(model, 0).read(&mut batch);
        let has_files = model.streams.iter().any(|stream| stream.files().is_some());
        assert!(
            has_files || batch.has_hashes() || batch.events() as u64 == model.requests().min(4096)
        );
        assert!(batch.file_events.is_sorted_by_key(|event| event.issued_ns));
        assert!(batch.requests.is_sorted_by_key(|request| request.issued_ns));
    }
}

fn read(data: &[u8], options: &ReadOptions) -> Result<(Trace, Vec<Batch>), ReadError> {
    let mut trace =
        Trace::open(vec![Input::from_reader("input", Cursor::new(data.to_vec()))?], options)?;
    let (mut batches, mut batch) = (Vec::new(), Batch::default());
    while trace.read(&mut batch)? {
        batches.push(batch.clone());
    }
    Ok((trace, batches))
}

fn exercise(data: &[u8], mut options: ReadOptions) {
    (options.skip_bad, options.merge_requeues) =
        (!data.len().is_multiple_of(4), data.len().is_multiple_of(3));
    options.hashes_payloads = data.len().is_multiple_of(5);
    let Ok((trace, batches)) = read(data, &options) else { return };
    let outline = |batches: &[Batch]| -> Vec<_> {
        let essentials = |r: &BlockRequest| {
            (r.issued_ns, r.op, r.flags, r.offset, r.size, r.latency_ns, r.submitter)
        };
        batches.iter().flat_map(|batch| &batch.requests).map(essentials).collect()
    };
    let requests = outline(&batches);
    assert!(requests.is_sorted_by_key(|request| request.0));

    // The rest is far slower than reading, so most inputs skip it.
    if !crc32fast::hash(data).is_multiple_of(8) {
        return;
    }
    // Modelling takes time in proportion to the bytes.
    if requests.iter().map(|request| u64::from(request.4)).sum::<u64>() < 16 << 20 {
        let mut builder = Builder::new(trace.timebase(), Options::default());
        for batch in &batches {
            builder.push(batch);
        }
        check(&builder.seal(batches.last().unwrap().until_ns));
    }
    for format in [OutputFormat::Csv, OutputFormat::Iot] {
        let mut writer = TraceWriter::new(format, Vec::new(), trace.timebase()).unwrap();
        let has_files = batches.iter().any(|batch| !batch.file_events.is_empty());
        if format == OutputFormat::Csv && has_files && !requests.is_empty() {
            continue;
        }
        batches.iter().try_for_each(|batch| writer.write(batch)).unwrap();
        let (_, again) = read(&writer.finish().unwrap().0, &ReadOptions::default()).unwrap();
        assert_eq!(outline(&again), requests);
    }
}
