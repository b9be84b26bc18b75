//! Models of file workloads: what they keep, and what is drawn from them.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking too")]

mod support;

use iomold_events::{
    Batch, FileEvent, FileFlags, FileId,
    FileOp::{self, *},
    Layer, StreamId, Timebase,
};
use iomold_model::{
    Builder, Consolidation, Interval, Model, Options, Role, Sampling, SamplingMode, Scaling,
};
use support::files::*;

fn sampled(discard: f64) -> Options {
    let mut options = Options::default();
    options.sampling = Some(Sampling { discard, mode: SamplingMode::Progressive });
    options
}

fn imitation(index: usize) -> Model {
    let (_, layer, make) = IMITATIONS[index];
    model_of(layer, make(2000), Options::default())
}

#[track_caller]
fn valid_trace(model: &Model) -> Vec<Event> {
    assert_eq!(&Model::read(&model.to_bytes().unwrap()[..]).unwrap(), model);
    let events = synthesise(model, 3);
    assert_eq!(first_impossibility(&events), None);
    events
}

fn count(events: &[Event], op: FileOp) -> u64 {
    events.iter().filter(|found| found.event.op == op).count() as u64
}

/// The most error in bytes and in sequentiality, in percent. Where it is over 5 the model falls short,
/// as docs/fidelity.md says, and must at least get no worse.
const KNOWN_SHORTFALLS: [(&str, [f64; 2]); 4] = [
    ("Mail spool", [5.0, 21.0]),
    ("Web server", [8.5, 17.0]),
    ("Database", [5.0, 5.0]),
    ("Home folders over NFS", [15.0, 17.0]),
];

#[test]
fn a_synthetic_trace_is_valid_and_close_in_every_measure_sampled_or_not() {
    for (name, layer, make) in IMITATIONS {
        let original = make(3000);
        for discard in [0.0, 0.6] {
            let model = model_of(layer, original.clone(), sampled(discard));
            let [ours, theirs] = [&original, &valid_trace(&model)]
                .map(|events| Measures::of(events, 10_000_000_000));
            let errors = ours.errors_of(&theirs);
            assert!(
                errors[..OF_THE_PAPER].iter().all(|error| *error <= 5.0),
                "{name} at {discard}: {errors:.1?}"
            );
            let (_, limits) = KNOWN_SHORTFALLS.iter().find(|(of, _)| *of == name).unwrap();
            for (error, limit) in errors[OF_THE_PAPER..].iter().zip(limits) {
                assert!(error <= limit, "{name} at {discard}: {errors:.1?}");
            }
        }
    }
}

#[test]
fn the_judge_of_validity_notices_a_second_removal() {
    let mut events = valid_trace(&imitation(0));
    let last = events.iter().rfind(|found| found.event.op == Unlink).unwrap().clone();
    events.push(Event {
        event: {
            let mut event = last.event;
            event.issued_ns = u64::MAX;
            event
        },
        ..last
    });
    assert!(first_impossibility(&events).unwrap().contains("gone"));
}

#[test]
fn one_seed_gives_one_trace_and_one_input_one_model() {
    let model = imitation(3);
    assert!(model == imitation(3) && synthesise(&model, 1) == synthesise(&model, 1));
    assert!(synthesise(&model, 1) != synthesise(&model, 2));
}

#[test]
fn sampling_spares_the_tree_and_leaves_the_mix_the_load_and_the_working_set_exact() {
    for (name, layer, make) in IMITATIONS {
        let [whole, part] = [0.0, 0.6].map(|discard| model_of(layer, make(3000), sampled(discard)));
        assert!(part.streams[0].omissions.sampled_out * 4 > whole.requests(), "{name}");
        let outline = |model: &Model| {
            files(model)
                .intervals
                .iter()
                .map(|found| (found.steps.clone(), found.files()))
                .collect::<Vec<_>>()
        };
        assert_eq!(
            (&files(&part).ops, outline(&part)),
            (&files(&whole).ops, outline(&whole)),
            "{name}"
        );
    }
}

#[test]
fn patterns_are_split_by_idle_time_and_pruned_to_the_significant() {
    let mut script = Script::default();
    for round in 0..100 {
        script.call(Open, "/a");
        match round % 25 {
            0 => _ = script.call(SetAttr, "/a"),
            1..7 => script.transfer(Write, "/a", None, 1),
            _ => {
                for _ in 0..3 {
                    script.transfer(Read, "/a", Some(0), 1);
                }
            }
        }
        script.call(Close, "/a");
        script.pause(60_000_000);
    }
    let model = model_of(Layer::Syscall, script.events.clone(), Options::default());
    let found = files(&model).patterns.significant(0.9, 10);
    let found: Vec<_> = found
        .iter()
        .map(|path| (path.ops.clone(), path.repeats, (100.0 * path.share).round() as u32))
        .collect();
    let around = |middle: (FileOp, f64)| vec![(Open, 1.0), middle, (Close, 1.0)];
    assert_eq!(found, [(around((Read, 3.0)), false, 72), (around((Write, 1.0)), false, 24)]);

    let mut patient = Options::default();
    patient.idle *= 2;
    let patterns = [&model, &model_of(Layer::Syscall, script.events, patient)]
        .map(|model| files(model).intervals[0].patterns);
    assert_eq!(patterns, [100, 1]);
    let synthetic = model_of(Layer::Syscall, valid_trace(&model), Options::default());
    assert!(
        files(&synthetic).patterns.significant(0.5, 1)[0]
            .ops
            .iter()
            .map(|(op, _)| *op)
            .eq([Open, Read, Close])
    );
}

#[test]
fn the_tree_has_what_was_there_and_names_only_if_asked() {
    let mut script = Script::default();
    for (path, size) in [("/home/secret/a", 10), ("/home/secret/b", 2000), ("/home/c", 5)] {
        script.exists(path, size);
        for op in [Stat, Open] {
            let _ = script.call(op, path);
        }
    }
    script.call(Mkdir, "/home/new");
    script.create("/home/new/d");
    script.rename("/home/secret/a", "/home/new/e");
    script.call(Stat, "/home/new/e");
    for keeps_names in [false, true] {
        let mut options = Options::default();
        options.keeps_names = keeps_names;
        let model = model_of(Layer::Syscall, script.events.clone(), options);
        let tree = &files(&model).tree;
        let groups: Vec<_> = tree
            .groups()
            .map(|(folder, group)| (tree.depths()[folder], group.size, &group.name[..]))
            .collect();
        let name = |name: &'static [u8]| if keeps_names { name } else { &[] };
        assert_eq!(groups, [(1, 5, name(b"c")), (2, 10, name(b"a")), (2, 2000, name(b"b"))]);
        assert_eq!(
            (
                tree.folders.len(),
                tree.folders[1].creations,
                &tree.folders[2].name[..],
                files(&model).files
            ),
            (3, 1, name(b"secret"), 4)
        );
        assert_eq!(
            valid_trace(&model).iter().any(|found| found.paths[0].starts_with(b"/home/secret/")),
            keeps_names
        );
    }
}

#[test]
fn a_creation_or_a_removal_that_was_lost_is_put_back() {
    let mut script = Script::default();
    for _ in 0..4 {
        script.create("/lock");
        script.call(Unlink, "/lock");
    }
    script.events.remove(5);
    script.events.remove(2);
    let model = model_of(Layer::Syscall, script.events, Options::default());
    assert_eq!((files(&model).repairs, files(&model).files, model.requests()), ([1, 1], 4, 6));
    let events = valid_trace(&model);
    assert_eq!([count(&events, Open), count(&events, Unlink)], [4, 4]);
}

#[test]
fn past_its_memory_it_estimates_the_files_and_halves_the_intervals() {
    let mut script = Script::default();
    for number in 0..300_000 {
        let _ = script.call(Open, &format!("/{}/{number}", number / 1000));
    }
    let model = model_of(Layer::Syscall, script.events.clone(), Options::frugal());
    let workload = files(&model);
    for estimate in [workload.files, workload.intervals[0].files(), workload.tree.files()] {
        assert!(!workload.is_exact && estimate.abs_diff(300_000) < 9000, "{estimate}");
    }
    let mut options = Options::default();
    options.window /= 100_000;
    let model = model_of(Layer::Syscall, script.events, options);
    let intervals = &files(&model).intervals;
    assert!(intervals.len() <= 8192 && files(&model).window_ns == 800_000);
    assert_eq!(
        [Interval::requests, Interval::files]
            .map(|figure| intervals.iter().map(figure).sum::<u64>()),
        [300_000; 2]
    );
}

#[test]
fn scaling_changes_the_time_the_files_or_the_metadata_share() {
    for index in 0..IMITATIONS.len() {
        let model = imitation(index);
        let scaled = |change: fn(&mut Scaling)| {
            let mut scaling = Scaling::default();
            change(&mut scaling);
            let scaled = model.clone().scale(scaling).unwrap();
            let events = valid_trace(&scaled);
            assert_eq!(events.len() as u64, scaled.requests());
            (
                events.len() as f64 / model.requests() as f64,
                model_of(files(&model).layer, events, Options::default()),
            )
        };
        let is_near = |found: f64, expected: f64| (found / expected - 1.0).abs() < 0.06;

        let (growth, faster) = scaled(|scaling| scaling.rate = 2.5);
        assert!(
            is_near(growth, 2.5) && is_near(faster.duration_ns as f64, model.duration_ns as f64)
        );
        let (growth, shorter) = scaled(|scaling| scaling.duration = 0.5);
        assert!(
            is_near(growth, 0.5)
                && is_near(shorter.duration_ns as f64, 0.5 * model.duration_ns as f64)
        );

        let found = |model: &Model| files(model).tree.files() as f64;
        if found(&model) > 0.0 {
            let (growth, wider) = scaled(|scaling| scaling.files = 2.0);
            assert!(
                is_near(growth, 1.0) && (index == 0 || found(&wider) > 1.7 * found(&model)),
                "{index}"
            );
        }

        let (growth, busier) = scaled(|scaling| scaling.metadata_share = Some(0.9));
        let data: u64 = files(&busier)
            .ops
            .iter()
            .filter(|(op, _)| op.moves_data())
            .map(|(_, totals)| totals.load.count)
            .sum();
        assert!(
            is_near(growth, 1.0) && is_near(data as f64 / busier.requests() as f64, 0.1),
            "{index}"
        );
    }
}

#[test]
fn joined_models_follow_each_other_and_consolidated_ones_share_no_file() {
    let (mail, web) = (imitation(0), imitation(1));
    let joined = Model::join(vec![mail.clone(), web.clone()], true).unwrap();
    let events = valid_trace(&joined);
    assert_eq!(events.len() as u64, mail.requests() + web.requests());
    assert!(events.iter().all(|found| found.event.op != Fsync
        || found.event.issued_ns < mail.duration_ns + 10_000_000_000));
    assert!(
        Model::join(vec![mail.clone(), imitation(3)], true)
            .unwrap_err()
            .to_string()
            .contains("two layers")
    );

    let (mut events, mut batch) = (Consolidation::new(&[(&mail, 3)], 0).unwrap(), Batch::default());
    let (mut builder, mut all) =
        (Builder::new(Timebase::default(), Options::default()), Vec::new());
    while events.read(&mut batch) {
        builder.push(&batch);
        all.extend(events_of(&batch));
    }
    let together = builder.seal(mail.duration_ns);
    let created = |model: &Model| {
        files(model)
            .steps()
            .iter()
            .filter(|(step, _)| step.role == Role::NewFile)
            .map(|found| *found.1)
            .sum::<u64>()
    };
    assert_eq!(
        (first_impossibility(&all), together.requests(), created(&together)),
        (None, 3 * mail.requests(), 3 * created(&mail))
    );
    assert_eq!(files(&together).repairs, [0, 0]);
}

#[test]
fn a_handle_that_turns_out_to_be_a_folder_s_makes_no_file() {
    let event = |time_ns: u64, op: FileOp, flags: FileFlags| {
        let mut event = FileEvent::new(StreamId(0), time_ns, op);
        event.file = Some(FileId { device: 0, inode: 7, generation: 0 });
        event.flags = FileFlags::CALL | flags;
        Event { event, paths: Default::default() }
    };
    let original = [event(0, Access, FileFlags::empty()), event(9, Readdir, FileFlags::FOLDER)];
    let events = valid_trace(&model_of(Layer::Nfs, original, Options::default()));
    assert_eq!(events.len(), 2);
    assert!(events.iter().all(|found| found.event.flags.contains(FileFlags::FOLDER)));
}
