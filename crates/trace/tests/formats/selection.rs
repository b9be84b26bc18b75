//! Merging inputs, and choosing streams and times.

use std::time::Duration;

use crate::*;

fn times(trace: &Contents) -> Vec<u64> {
    trace.requests().iter().map(|request| request.issued_ns).collect()
}

#[test]
fn dated_inputs_merge_on_the_wall_clock_whatever_their_formats() {
    let alibaba = "9,R,0,512,1172163599500000\n9,R,0,512,1172163600500000\n";
    let trace = read_inputs(vec![input("a", MSR), input("b", alibaba)], |_| {}).unwrap();
    assert_eq!(trace.streams(), ["9", "web_2", "web_2", "9", "web_3"]);
    assert_eq!(times(&trace), [0, 500_000_000, 500_100_000, 1_000_000_000, 1_500_000_000]);
}

#[test]
fn undated_inputs_of_one_format_share_a_clock_and_others_start_together() {
    let (early, late) = ("0,0,512,r,5.0\n0,0,512,r,7.0\n", "0,0,512,w,6.0\n");
    let same = read_inputs(vec![input("a", late), input("b", early)], |_| {}).unwrap();
    assert_eq!(
        (times(&same), same.streams()),
        (vec![0, 1_000_000_000, 2_000_000_000], vec!["0"; 3])
    );

    let mixed = read_inputs(vec![input("a", late), input("b", MSR)], |_| {}).unwrap();
    assert_eq!(
        (times(&mixed), mixed.timebase.origin_unix_ns),
        (vec![0, 0, 100_000, 1_000_000_000], None)
    );
    assert_says(&mixed.warnings, "no clock in common");
}

#[test]
fn files_that_name_no_stream_are_told_apart_by_their_own_names() {
    let file = "time_ns,op,offset,size\n1,read,0,512\n";
    let trace =
        read_inputs(vec![input("x/left.csv.gz", file), input("right.csv", file)], |_| {}).unwrap();
    assert_eq!((trace.streams(), read(file).streams()), (vec!["left", "right"], vec!["disk"]));
    let namesakes =
        read_inputs(vec![input("a/t.csv", file), input("b/t.csv", file)], |_| {}).unwrap();
    assert_eq!(namesakes.streams(), ["a/t.csv", "b/t.csv"]);
}

#[test]
fn streams_are_chosen_by_name() {
    let choose = |name: &str| read_with(MSR, |options| options.streams = vec![name.to_owned()]);
    assert_eq!(choose("web_3").unwrap().streams(), ["web_3"]);
    assert_says(
        &choose("web").unwrap_err(),
        r#"no stream "web"; among the streams are ["web_2", "web_3"]"#,
    );

    let many: String =
        (0..9000_u32).map(|volume| volume.to_string() + ",R,0,512,1577808000000000\n").collect();
    assert_says(&refusal(&many), "line 8193: there are more than 8192 streams");
    assert_eq!(
        read_with(&many, |options| options.streams = vec!["8999".to_owned()]).unwrap().streams(),
        ["8999"]
    );
}

#[test]
fn a_time_range_keeps_the_traces_clock_and_bounds_its_span() {
    let range = (Some(Duration::from_micros(100)), Some(Duration::from_secs(1)));
    let trace = read_with(MSR, |options| (options.since, options.until) = range).unwrap();
    assert_eq!(
        (times(&trace), trace.timebase.start_ns, trace.end_ns()),
        (vec![100_000], 100_000, 1_000_000_000)
    );
    assert_says(
        &read_with(MSR, |options| options.since = Some(Duration::MAX)).unwrap().warnings,
        "no request was found",
    );
}
