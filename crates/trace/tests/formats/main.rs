//! Every format, on small files written here from the formats' descriptions.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking too")]

mod as_saved;
mod blktrace;
mod damage;
mod file_events;
mod late;
mod pcap;
mod round_trips;
mod selection;
mod tables;

use std::io::Cursor;

use iomold_trace::{
    Batch, BlockOp, BlockRequest, Input, OutputFormat, ReadOptions, Timebase, Trace, TraceWriter,
};

/// All that was read from some inputs.
#[derive(Debug, Default)]
struct Contents {
    timebase: Timebase,
    batches: Vec<Batch>,
    warnings: String,
}

impl Contents {
    fn requests(&self) -> Vec<BlockRequest> {
        self.batches.iter().flat_map(|batch| batch.requests.clone()).collect()
    }

    fn outline(&self) -> Vec<(u64, BlockOp, u64, u32, Option<u64>)> {
        self.requests()
            .iter()
            .map(|r| (r.issued_ns, r.op, r.offset, r.size, r.latency_ns))
            .collect()
    }

    fn stream_of(&self, request: &BlockRequest) -> &str {
        let mut streams = self.batches.iter().flat_map(|batch| &batch.streams);
        &streams.find(|stream| stream.id == request.stream).unwrap().name
    }

    fn streams(&self) -> Vec<&str> {
        self.requests().iter().map(|request| self.stream_of(request)).collect()
    }

    fn hashes(&self) -> Vec<Vec<u64>> {
        self.batches
            .iter()
            .flat_map(|batch| {
                batch.requests.iter().map(|request| batch.hashes_of(request).to_vec())
            })
            .collect()
    }

    fn skipped(&self) -> u64 {
        self.batches.iter().map(|batch| batch.skipped_records).sum()
    }

    fn end_ns(&self) -> u64 {
        self.batches.last().unwrap().until_ns
    }

    fn written(&self, format: OutputFormat) -> Vec<u8> {
        let mut writer = TraceWriter::new(format, Vec::new(), self.timebase).unwrap();
        self.batches.iter().try_for_each(|batch| writer.write(batch)).unwrap();
        writer.finish().unwrap().0
    }
}

fn input(name: &str, content: impl AsRef<[u8]>) -> Input {
    Input::from_reader(name, Cursor::new(content.as_ref().to_vec())).unwrap()
}

fn read_inputs(
    inputs: Vec<Input>,
    configure: impl FnOnce(&mut ReadOptions),
) -> Result<Contents, String> {
    let mut options = ReadOptions::default();
    configure(&mut options);
    let mut trace = Trace::open(inputs, &options).map_err(|error| error.to_string())?;
    let (mut batches, mut batch) = (Vec::new(), Batch::default());
    while trace.read(&mut batch).map_err(|error| error.to_string())? {
        batches.push(batch.clone());
    }
    Ok(Contents { timebase: trace.timebase(), batches, warnings: trace.take_warnings().join("\n") })
}

fn read_with(
    content: impl AsRef<[u8]>,
    configure: impl FnOnce(&mut ReadOptions),
) -> Result<Contents, String> {
    read_inputs(vec![input("t", content)], configure)
}

#[track_caller]
fn read(content: impl AsRef<[u8]>) -> Contents {
    read_with(content, |_| {}).unwrap()
}

#[track_caller]
fn refusal(content: impl AsRef<[u8]>) -> String {
    read_with(content, |_| {}).unwrap_err()
}

#[track_caller]
fn assert_says(message: &str, expected: &str) {
    assert!(message.contains(expected), "{expected:?} is not in {message:?}");
}

const MSR: &str = "\
128166372000000000,web,2,Read,8192,4096,2500
128166372000001000,web,2,Write,1048576,65536,10000
128166372010000000,web,3,Read,512,512,0
";
