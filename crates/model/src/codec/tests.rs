use iomold_events::{
    Batch, BlockOp, BlockRequest, Device, FileSystem, Host, Loss, Setting, Stream, StreamId,
};
use proptest::{collection::vec, prelude::*, sample::Index, test_runner::RngSeed};

use super::*;
use crate::{Builder, Dimension};

fn model_of(requests: impl IntoIterator<Item = (u64, usize, u64, u32, Option<u64>)>) -> Model {
    let (stream, mut batch, mut time_ns) = (StreamId(0), Batch::default(), 0);
    let file_system = FileSystem { r#type: "xfs".to_owned(), options: vec!["rw".to_owned()] };
    let device = Device { file_systems: vec![file_system], ..Device::default() };
    let setting =
        Setting { device: Some(device), host: Some(Host::default()), ..Setting::default() };
    batch.streams.push(Stream::new(stream, "host/disk".to_owned(), setting));
    for (gap_ns, op, offset, size, latency_ns) in requests {
        time_ns += gap_ns;
        let mut request = BlockRequest::new(stream, time_ns, BlockOp::ALL[op], offset, size);
        request.latency_ns = latency_ns;
        batch.requests.push(request);
    }
    batch.until_ns = time_ns + 60_000_000_000;
    batch.losses.push(Loss { stream, time_ns: batch.until_ns, requests: 3, details: 4 });
    let mut builder = Builder::new(
        iomold_events::Timebase::at(Some(1_700_000_000_000_000_000)),
        crate::Options::default(),
    );
    builder.push(&batch);
    builder.seal(batch.until_ns)
}

fn sample() -> Model {
    model_of((0..40).map(|i| (1_000_000_000, i as usize % 3, i % 7 * 4096, 4096, Some(i * 1000))))
}

fn error_for(file: &[u8]) -> String {
    Model::read(file).unwrap_err().to_string()
}

#[test]
fn a_file_cut_anywhere_is_called_truncated() {
    let file = sample().to_bytes().unwrap();
    for length in 0..file.len() {
        assert!(error_for(&file[..length]).contains("cut short"), "at {length}");
    }
}

#[test]
fn any_flipped_bit_is_noticed() {
    let file = sample().to_bytes().unwrap();
    for bit in 0..file.len() * 8 {
        let mut damaged = file.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert!(Model::read(damaged.as_slice()).is_err(), "bit {bit}");
    }
}

#[test]
fn each_kind_of_damage_is_named() {
    let file = sample().to_bytes().unwrap();
    let with_word =
        |at: usize, word: u32| [&file[..at], &word.to_le_bytes(), &file[at + 4..]].concat();
    assert!(error_for(&with_word(8, 99)).contains("version 99"));
    assert!(error_for(&with_word(16, u32::MAX)).contains("too large"));
    assert!(error_for(&with_word(40, 0)).contains("checksum"));
    assert!(error_for(&[&file[..], b"\n"].concat()).contains("past its end"));
    assert!(error_for(&[&file[..4], &file[5..]].concat()).contains("copied as text"));
    assert!(error_for(b"time_ns,op,offset,size\n").contains("not an iomold model"));
}

#[test]
fn a_small_file_of_countless_parts_is_refused_before_decoding() {
    assert!(error_for(&pack(&[0x22, 0].repeat(100_000)).unwrap()).contains("8192 streams"));

    let nest = |key: u8, mut content: Vec<u8>| {
        let mut field = vec![key];
        prost::encode_length_delimiter(content.len(), &mut field).unwrap();
        field.append(&mut content);
        field
    };
    let file = pack(&nest(0x22, nest(0x2a, [0x0a, 0].repeat(5 << 20)))).unwrap();
    assert!(error_for(&file).contains("parts"));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 300,
        rng_seed: RngSeed::Fixed(3),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_model_comes_back_unchanged(
        requests in vec((0..1u64 << 35, 0..6usize, any::<u64>(), 0..1u32 << 20, any::<Option<u64>>()), 0..60),
    ) {
        let model = model_of(requests);
        prop_assert_eq!(Model::read(model.to_bytes()?.as_slice())?, model);
    }

    #[test]
    fn nonsense_under_a_good_checksum_is_refused_or_usable(edits in vec(any::<(Index, u8)>(), 1..3)) {
        let mut payload = proto::Model::from(&sample()).encode_to_vec();
        for (at, byte) in edits {
            *at.get_mut(&mut payload) = byte;
        }
        if let Ok(model) = Model::read(pack(&payload)?.as_slice()) {
            for stream in &model.streams {
                let Some(block) = stream.block() else { continue };
                prop_assert!(block.marginal(Dimension::Size).iter().all(|(_, count)| *count > 0));
            }
            let mut batch = Batch::default();
            crate::Synthesizer::new(&model, 0).read(&mut batch);
            prop_assert_eq!(batch.requests.len() as u64, model.requests().min(4096));
            prop_assert_eq!(Model::read(model.to_bytes()?.as_slice())?, model);
        }
    }
}
