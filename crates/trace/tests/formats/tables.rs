//! Each format's units and fields, and telling the formats apart.

use iomold_trace::{BlockOp::*, Format};

use crate::*;

#[test]
fn msr() {
    let trace = read(MSR);
    assert_eq!(
        trace.outline(),
        [
            (0, Read, 8192, 4096, Some(250_000)),
            (100_000, Write, 1 << 20, 65_536, Some(1_000_000)),
            (1_000_000_000, Read, 512, 512, None)
        ]
    );
    assert_eq!(trace.streams(), ["web_2", "web_2", "web_3"]);
    assert_eq!(trace.timebase.origin_unix_ns, Some(1_172_163_600_000_000_000));
    assert_eq!(
        trace.requests().iter().map(|r| r.in_flight.map(u32::from)).collect::<Vec<_>>(),
        [Some(1), Some(2), None]
    );
    assert_says(&trace.warnings, "latency is unknown: 1");
}

#[test]
fn spc() {
    let trace = read("0,16,3584,w,0.500000\n7,2,512,R,0.526214,extra,fields\n");
    assert_eq!(
        trace.outline(),
        [(0, Write, 8192, 3584, None), (26_214_000, Read, 1024, 512, None)]
    );
    assert_eq!((trace.streams(), trace.timebase.origin_unix_ns), (vec!["0", "7"], None));
}

#[test]
fn fiu_with_a_hash_for_each_block_or_each_sector() {
    let (a, b) = ("0123456789abcdef".repeat(2), "fedcba9876543210".repeat(2));
    let sectors = |last: &str| a.repeat(7) + last;
    let trace = read(format!(
        "1000 42 nfsd 16 16 W 6 0 {a}{b}\n1500 43 Web Content 8 8 R 6 0 {}\n1600 43 x 8 8 R 6 0 {}\n1700 43 x 0 8 R 6 0 {}\n",
        sectors(&a),
        sectors(&b),
        sectors(&a),
    ));
    assert_eq!(trace.outline()[..2], [(0, Write, 8192, 8192, None), (500, Read, 4096, 4096, None)]);
    let (hashes, submitter) = (trace.hashes(), trace.requests()[1].submitter);
    assert_eq!(hashes[0], [0x0123_4567_89ab_cdef, 0xfedc_ba98_7654_3210]);
    assert!(hashes[1].len() == 1 && hashes[1] == hashes[3] && hashes[1] != hashes[2]);
    assert_eq!(
        (submitter.name.to_str().as_ref(), submitter.pid.unwrap().get(), trace.streams()[0]),
        ("Web Content", 43, "6:0")
    );
}

#[test]
fn alibaba_tencent_and_systor() {
    let alibaba = read("3,W,4096,512,1577808000000600\n4,R,8192,1024,1577808000000750\n");
    assert_eq!(alibaba.outline(), [(0, Write, 4096, 512, None), (150_000, Read, 8192, 1024, None)]);
    assert_eq!((alibaba.streams(), alibaba.warnings.as_str()), (vec!["3", "4"], ""));

    let tencent = read("1538323199,100,8,1,1576\n1538323201,2,1,0,9\n");
    assert_eq!(
        tencent.outline(),
        [(0, Write, 51_200, 4096, None), (2_000_000_000, Read, 1024, 512, None)]
    );

    let rows = "1455832800.000000001,0.000250,R,2,4096,512\n1455832800.5,,,2,0,512\n";
    for systor in [read(rows), read(format!("Timestamp,Response,IOType,LUN,Offset,Size\n{rows}"))] {
        assert_eq!(
            systor.outline(),
            [(0, Read, 4096, 512, Some(250_000)), (499_999_999, Other, 0, 512, None)]
        );
    }
}

#[test]
fn own_csv_is_read_by_name_and_keeps_its_times() {
    let trace = read("size,note,op,time_ns,offset\n512,x,write,700,1024\n,,flush,900,\n");
    assert_eq!(trace.outline(), [(700, Write, 1024, 512, None), (900, Flush, 0, 0, None)]);
    assert_eq!((trace.timebase.start_ns, trace.end_ns()), (700, 900));
    assert_says(&refusal("time_ns,op,offset\n1,read,0\n"), "lacks one of the columns");
    assert_says(&refusal("time_ns,op,offset,size,size\n"), "two columns for size");
    assert_eq!(read("time_ns,op,offset,size\n").outline(), []);
}

#[test]
fn any_other_table_through_a_map() {
    let table = "v;when;cmd;len;lbn;took\n1;10,5;2A;4;16;0,25\n1;11;28;1;0;\n";
    assert_says(&refusal(table), "--columns");
    for map in [
        "time=When:s,op=cmd,offset=lbn:sectors,size=len:4KiB,latency=took:ms",
        "time=2:1000ms,op=3,offset=5:512B,size=4:4096,latency=6:ms",
    ] {
        let mapped = |ops: &str| {
            read_with(table, |options| {
                (options.columns, options.ops) = (Some(map.parse().unwrap()), ops.parse().unwrap());
            })
        };
        assert_eq!(
            mapped("28=read,2a=write").unwrap().outline(),
            [(0, Write, 8192, 16_384, Some(250_000)), (500_000_000, Read, 0, 4096, None)]
        );
        assert_says(
            &mapped("28=read").unwrap_err(),
            "line 2: the operation \"2A\" is unknown; --ops",
        );
    }
    let beyond = "time=1:s,op=2,offset=3,size=4,latency=9:us".parse().ok();
    assert_says(
        &read_with("1,r,0,512\n", |options| options.columns = beyond).unwrap_err(),
        "4 fields where 9 are needed",
    );
    let problem = |map: &str| map.parse::<iomold_trace::ColumnMap>().unwrap_err();
    assert_says(&problem("time=1,op=2,offset=3,size=4"), "time needs a unit");
    assert_says(&problem("time=1:s,op=2,offset=3"), "size is missing");
}

#[test]
fn doubt_is_never_settled_silently() {
    let both = "10,read,4096,512,70\n20,write,0,512,90\n";
    assert_says(&refusal(both), "csv and alibaba; say which with --format");
    assert_eq!(
        read_with(both, |options| options.format = Some(Format::Csv)).unwrap().outline()[0],
        (10, Read, 4096, 512, Some(70))
    );

    let shapeless = "0,R,0,4096,100\n0,W,0,4096,200\n";
    assert_says(&read(shapeless).warnings, "alibaba by its shape alone");
    assert_says(
        &refusal(format!("when,rw,where,length,took\n{shapeless}")),
        "confirm that with --format",
    );
}

#[test]
fn iolog_versions_2_and_3() {
    let two = read(
        "fio version 2 iolog\n/dev/x add\n/dev/x open\n/dev/x read 0 512\n/dev/x wait 250 0\n/dev/x trim 4096 8192\n/dev/x datasync 0 0\n/dev/x close\n",
    );
    assert_eq!(
        two.outline(),
        [
            (0, Read, 0, 512, None),
            (250_000, Discard, 4096, 8192, None),
            (250_000, Flush, 0, 0, None)
        ]
    );
    let three = read("fio version 3 iolog\n5 a add\n20 a write 512 512\n21 b sync 0 0\n");
    assert_eq!(
        (three.outline(), three.streams()),
        (vec![(0, Write, 512, 512, None), (1000, Flush, 0, 0, None)], vec!["a", "b"])
    );
    assert_says(
        &refusal("fio version 3 iolog\n20 a wrote 512 512\n"),
        "line 2: \"wrote\" is not an action",
    );
    assert_says(&refusal("fio version 4 iolog\n20 a write 512 512\n"), "versions 2 and 3");
}

#[test]
fn vscsi_versions_1_and_2() {
    let commands: [(u16, u32, u64, u64); 4] =
        [(0x2a, 512, 7, 1000), (0x12, 36, 0, 1001), (0x88, 4096, 8, 1002), (0x35, 0, 0, 1003)];
    let file = |version: u16| -> Vec<u8> {
        let record = |(opcode, bytes, sector, time_us): (u16, u32, u64, u64)| {
            let command = [opcode, version << 8].map(u16::to_le_bytes).concat();
            let counts = [0x8000_0001, bytes, 1].map(u32::to_le_bytes).concat();
            let longs = [sector, time_us, 30].map(u64::to_le_bytes).concat();
            if version == 1 {
                [&counts, &command, &longs[..16]].concat()
            } else {
                [command, counts, longs].concat()
            }
        };
        commands.into_iter().flat_map(record).collect()
    };
    for (version, latency_ns) in [(1, None), (2, Some(30_000))] {
        let trace = read(file(version));
        assert_eq!(
            trace.outline(),
            [
                (0, Write, 3584, 512, latency_ns),
                (2000, Read, 4096, 4096, latency_ns),
                (3000, Flush, 0, 0, latency_ns)
            ]
        );
        assert_says(&trace.warnings, "nor flushes: 1");
        assert_says(&read(&file(version)[..110]).warnings, "the last record is cut off");
    }
}
