//! Files as people save them give the clean file's result; bad lines do not pass unnoticed.

use std::{fmt::Write as _, io::Write};

use iomold_trace::OutputFormat::Csv;

use crate::*;

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

fn each_line(text: &str, change: impl Fn(&str) -> String) -> String {
    text.lines().map(|line| change(line) + "\n").collect()
}

#[test]
fn any_text_format_however_it_was_saved() {
    let own = String::from_utf8(read(MSR).written(Csv)).unwrap();
    let iolog = "fio version 3 iolog\n1 a read 0 512\n2 a write 512 512\n";
    for clean in [MSR, &own, iolog, crate::blktrace::TEXT] {
        let variants: Vec<Vec<u8>> = vec![
            format!("\u{feff}{clean}").into(),
            utf16(&format!("\u{feff}{clean}"), u16::to_le_bytes),
            utf16(&format!("\u{feff}{clean}"), u16::to_be_bytes),
            utf16(clean, u16::to_le_bytes),
            clean.replace('\n', "\r\n").into(),
            clean.replace('\n', "\r").into(),
            clean.replace('\n', "  \n\n \t\n# a remark\n").into(),
            clean.trim_end().into(),
            format!("Trace of the week\n=================\n{clean}").into(),
            format!("{clean}\nTotal requests: 3\nend of file\n\x1a").into(),
        ];
        for variant in variants {
            assert!(
                read(&variant).written(Csv) == read(clean).written(Csv),
                "{}",
                String::from_utf8_lossy(&variant)
            );
        }
        assert_eq!(read(clean.to_uppercase()).outline(), read(clean).outline());
        assert_eq!(read(clean.to_lowercase()).outline(), read(clean).outline());
    }
}

#[test]
fn a_table_however_it_was_exported() {
    let header = "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n";
    let lines: Vec<&str> = MSR.lines().collect();
    let variants = [
        MSR.replace(',', ";"),
        MSR.replace(',', "\t"),
        MSR.replace(',', " | "),
        MSR.replace(',', "   "),
        MSR.to_uppercase(),
        MSR.replace('\n', ",,\n,,,,,,,,\n"),
        each_line(MSR, |line| format!("\"{}\"", line.replace(',', "\",\""))),
        MSR.replace("1048576", "\"1,048,576\"").replace(",2,", ",2.0,"),
        format!("sep=,\n{header}{MSR}Total,,,,,70144,\n"),
        format!("{header}{}\n{header}{}\n{}\n", lines[0], lines[1], lines[2]),
        format!("time,host,disk,kind,at,length,took\n{MSR}"),
        each_line(&format!("{header}{MSR}"), |line| line.rsplit(',').collect::<Vec<_>>().join(",")),
        format!("{}\n{}\n{}\n", lines[2], lines[0], lines[1]),
    ];
    for variant in variants {
        assert!(read(&variant).written(Csv) == read(MSR).written(Csv), "{variant}");
    }
}

#[test]
fn compression_is_told_from_the_content_and_streams_may_be_joined() {
    type Compressor = fn(&[u8]) -> Vec<u8>;
    let compressors: [Compressor; 4] = [
        |bytes| {
            let mut encoder =
                flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
        },
        |bytes| zstd::encode_all(bytes, 1).unwrap(),
        |bytes| {
            let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
            encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
        },
        |bytes| liblzma::encode_all(bytes, 1).unwrap(),
    ];
    for compress in compressors {
        let (front, back) = MSR.as_bytes().split_at(60);
        let joined = [compress(front), compress(back)].concat();
        assert_eq!(read(&joined).outline(), read(MSR).outline());
        assert_says(&refusal(&joined[..joined.len() - 5]), "data is cut short or damaged");
        assert_eq!(
            read(compress(&read(MSR).written(OutputFormat::Parquet))).outline(),
            read(MSR).outline()
        );
    }
}

#[test]
fn a_bad_line_is_named_with_its_cause_or_skipped_and_counted() {
    let good = "128166372020000000,web,2,Read,0,512,1\n";
    let cases = [
        ("128166372020000000,web,2,Read,12x,512,1", "Offset \"12x\" is not a number"),
        ("128166372020000000,web,2,Read,0,-512,1", "Size \"-512\" is negative"),
        ("128166372020000000,web,2,Read,0,4294967296,1", "is 4 GiB or more"),
        ("128166372020000000,web,2,Read,9223372036854775807,512,1", "beyond 8 EiB"),
        ("128166372020000000,web,2,Peek,0,512,1", "the operation \"Peek\" is unknown"),
        ("128166372020000000,web,2,Read,0", "5 fields where 7 are needed"),
        ("128166372020000000,web,2,Read,0,1,024,1", "8 fields where 7 are expected"),
        ("1.28166E+17,web,2,Read,0,512,1", "scientific notation"),
        ("#VALUE!,web,2,Read,0,512,1", "Timestamp \"#VALUE!\""),
        ("128166372020000000,\"web,2,Read,0,512,1", "not closed"),
        ("kernel: oops", "\"kernel: oops\" is not a record"),
        (&"x".repeat(3 << 20), "over 1 MiB"),
    ];
    for (line, cause) in cases {
        let file = format!("{MSR}\r\n{line}\n{good}{good}");
        let message = refusal(&file);
        assert!(message.starts_with("t, line 5: ") && message.contains(cause), "{message}");
        let trace = read_with(&file, |options| options.skip_bad = true).unwrap();
        assert_eq!((trace.requests().len(), trace.skipped()), (5, 1), "{cause}");
        assert_says(&trace.warnings, "t, line 5: ");
    }
}

#[test]
fn a_cut_last_line_gets_a_warning_wherever_the_cut_is() {
    let own = "time_ns,op,offset,size,latency_ns\n1,read,0,512,10\n2,write,4096,65536,200\n";
    for file in [MSR, own, crate::blktrace::TEXT] {
        let last_line = file.trim_end().rfind('\n').unwrap() + 1;
        for length in last_line + 3..file.len() {
            let warnings = read(&file[..length]).warnings;
            assert!(warnings.contains("t, line"), "{:?}: {warnings}", &file[last_line..length]);
        }
    }
}

#[test]
fn time_that_steps_back_too_far_is_an_error() {
    let mut file = "time_ns,op,offset,size\n".to_owned();
    for time_ns in (1000..71_000).chain([70_000, 5]) {
        writeln!(file, "{time_ns},read,0,512").unwrap();
    }
    assert_says(&refusal(&file), "line 70003: time steps back by 70.994µs");
}

#[test]
fn what_is_no_trace_is_said_to_be_what_it_is() {
    assert_says(&refusal(""), "it is empty");
    assert_says(&refusal(b"\x89IOM\r\n\x1a\n"), "it is a model");
    assert_says(&refusal(b"PK\x03\x04"), "zip archive");
    assert_says(&refusal([&[0; 257][..], b"ustar"].concat()), "tar archive");
    assert_says(&refusal("\x1b[2Jhello\n"), "starts with \"\\u{1b}[2Jhello\"");
}

#[test]
fn a_comment_that_names_the_columns_does_not_override_the_header_or_the_rows() {
    let table = "time_ns,op,size,offset\n0,read,4096,512\n\t# a remark\n";
    for comment in [
        "# time_ns, op, offset, size",
        "# columns: time_ns op offset size",
        "# fio version 3 iolog",
    ] {
        assert_eq!(
            read(format!("{comment}\n{table}")).outline(),
            read(table).outline(),
            "{comment}"
        );
    }
    assert_eq!(read(format!("#{table}")).outline(), read(table).outline());
    let described = format!("# Timestamp Hostname DiskNumber Type Offset Size ResponseTime\n{MSR}");
    assert_eq!(read(described).outline(), read(MSR).outline());
}

#[test]
fn a_bad_first_row_is_not_taken_for_a_title() {
    assert_says(&refusal("time_ns,op,offset,size\nsoon,peek,,\n1,read,0,512\n"), "line 2");
    assert_says(&refusal("0,8,4096\n0,8,4096,R,0.1\n0,8,4096,R,0.1\n"), "line 1");
    assert_says(&refusal("fio version 2 iolog\n/my file read 0 512\n/a read 0 512\n"), "line 2");
    assert_says(&refusal(format!("########,web,2,Read,0,512,1\n{MSR}")), "line 1");
}
