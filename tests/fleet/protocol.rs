//! The ingest service, called directly: resends in every order, and messages that no agent sends.

use iomold_rpc::{
    Client, Code, Credentials, Status,
    v1::{
        Hello, NumberedBatch, SegmentStart, SendRequest, ingest_client::IngestClient,
        send_request::Content,
    },
};
use iomold_trace::{Batch, Packer, Setting, Stream, StreamId};

use crate::{rig::*, simulated::*};

const BATCHES_PER_SEGMENT: u64 = 3;

/// A second of `PLAIN`.
fn numbered(second: u64) -> NumberedBatch {
    let start_ns = second * SECOND;
    let start_unix_ns = LONG_AGO + start_ns.cast_signed();
    let start = SegmentStart {
        number: second / BATCHES_PER_SEGMENT,
        start_ns,
        start_unix_ns,
        is_resent: true,
    };
    NumberedBatch {
        number: second + 1,
        packet: packed(&PLAIN.second("db1", second)).into(),
        events: PLAIN.requests,
        starts: second.is_multiple_of(BATCHES_PER_SEGMENT).then_some(start),
        ends_segment: (second + 1).is_multiple_of(BATCHES_PER_SEGMENT),
    }
}

fn packed(batch: &Batch) -> Vec<u8> {
    let mut packer = Packer::new().unwrap();
    packer.push(batch, |_| unreachable!()).unwrap();
    packer.flush().unwrap().bytes
}

/// Returns the last acknowledgement.
async fn call(url: &str, host: &str, batches: Vec<NumberedBatch>) -> Result<u64, Status> {
    let connection = Client::new(url, &Credentials::default()).unwrap().connect().await.unwrap();
    let hello = Content::Hello(Hello { host: host.to_owned(), run: 1 });
    let contents = [hello].into_iter().chain(batches.into_iter().map(Content::Batch));
    let requests =
        tokio_stream::iter(contents.map(|content| SendRequest { content: Some(content) }));
    let (mut replies, mut through) =
        (IngestClient::new(connection).send(requests).await?.into_inner(), 0);
    while let Some(reply) = replies.message().await? {
        through = reply.through;
    }
    Ok(through)
}

#[tokio::test]
async fn any_resends_to_two_collectors_at_once_count_once() {
    let (rig, mut random) = (Rig::new(), fastrand::Rng::with_seed(3));
    let collectors = [(); 2].map(|()| rig.collector("--trace-all"));
    let mut stored = 0;
    for _ in 0..15 {
        let [(first, a), (second, b)] = [0, 1].map(|which| {
            let from = random
                .u64(..=stored / BATCHES_PER_SEGMENT)
                .max((stored / BATCHES_PER_SEGMENT).saturating_sub(1));
            let seconds = from * BATCHES_PER_SEGMENT..from * BATCHES_PER_SEGMENT + random.u64(1..8);
            let (url, end) = (collectors[which].url(), seconds.end);
            (async move { call(&url, "db1", seconds.map(numbered).collect()).await.unwrap() }, end)
        });
        assert_eq!(tokio::join!(first, second), (a, b));
        stored = stored.max(a).max(b);
        assert_eq!(rig.stored(), (stored * PLAIN.requests, 0));
    }
    rig.check_tables("store", stored * PLAIN.requests);
    let traces = rig.run(&format!("show --json {}", rig.files("store/traces").join(" ")));
    assert_eq!(totals(&serde_json::from_str(&traces).unwrap()).0, stored * PLAIN.requests);
}

#[tokio::test]
async fn what_is_past_a_limit_or_out_of_place_is_refused_with_the_reason() {
    let rig = Rig::new();
    let collector = rig.collector("");
    let url = collector.url();
    let holding = |packet: Vec<u8>| vec![NumberedBatch { packet: packet.into(), ..numbered(0) }];
    let mut crowd = Batch::default();
    crowd.streams.extend(
        (0..=8192).map(|id| Stream::new(StreamId(id), format!("db1/{id}"), Setting::default())),
    );
    let mut undated = numbered(0);
    undated.starts.as_mut().unwrap().start_unix_ns = i64::MIN;

    let cases = [
        ("../../outside", vec![numbered(0)], "no host name"),
        ("db", vec![numbered(0)], "\"db1/sda\" is not one of db"),
        ("db1", vec![numbered(1)], "out of turn"),
        ("db1", vec![undated], "impossible time"),
        ("db1", holding(b"text".to_vec()), "not a zstd frame"),
        (
            "db1",
            holding(zstd::bulk::compress(&vec![0; 9 << 20], 1).unwrap()),
            "over 8 MiB when decompressed",
        ),
        ("db1", holding(vec![0; 9 << 20]), "limit is: 8388608"),
        ("db1", holding(packed(&crowd)), "8192"),
    ];
    for (host, batches, reason) in cases {
        let refusal = call(&url, host, batches).await.unwrap_err();
        assert!(refusal.message().contains(reason), "{reason}: {refusal}");
    }
    assert_eq!(rig.files(". -not -name *.log"), [""; 0]);

    // What came before the fault is kept, and a stream's name is never a path.
    let mut odd = PLAIN.second("db1", 0);
    odd.streams[0].name = "db1/../../\x1b[2J".to_owned();
    let repeated = [holding(packed(&odd)), vec![numbered(1), numbered(1)]].concat();
    assert_eq!(call(&url, "db1", repeated).await.unwrap_err().code(), Code::InvalidArgument);
    assert_eq!(rig.stored(), (200, 0));
    assert!(rig.files("store").iter().all(|file| file.contains("/host=db1/date=2020-01-01/")));
}
