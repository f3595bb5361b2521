//! The library API, against RFC 7937's example and against the command.

use std::io::{self, Cursor, ErrorKind, Read, Write};

use cdnilog::logfile::{Reader, Record, Writer};

use crate::site::*;

/// Figure 4 of RFC 7937, with its lines unfolded and its hash filled in.
const FIGURE_4: &str = include_str!("../../fixtures/rfc7937-figure4.cdni");

/// A container, and a record type that it holds.
const FORMS: [(&str, &str); 9] = [
    ("cdni_v1", "cdni_http_request_v1"),
    ("json_v1", "opencaching_extended_json_v1"),
    ("linefeed_v1", "opencaching_standard_csv_v1"),
    ("linefeed_v1", "cdni_http_request_v1"),
    ("carriage_return_v1", "opencaching_standard_whitespace_v1"),
    ("protobuf_v1", "opencaching_protobuf_v1"),
    ("tar_v1", "cdni_http_request_v1"),
    ("tar_v1", "opencaching_standard_json_v1"),
    ("tar_v1", "opencaching_minimal_csv_v1"),
];

/// A reading that fails must have shown no record.
fn records_of(reader: &Reader, file: impl AsRef<[u8]>) -> io::Result<Vec<Record>> {
    let mut records = Vec::new();
    let read = reader.read(Cursor::new(file), |record| {
        records.push(record.clone());
        Ok(())
    });
    assert_eq!(read.as_ref().map_or(0, |summary| summary.records()), records.len() as u64);
    read.map(|_| records)
}

fn column<'r>(records: &'r [Record], name: &str) -> Vec<&'r str> {
    records.iter().map(|record| record.get(name).unwrap()).collect()
}

/// The figure's records in another form, and the sidecar.
fn figure_as(container: &str, record_type: &str) -> (Vec<u8>, String) {
    let mut file = Vec::new();
    let mut writer = Writer::new(&mut file, container, record_type).unwrap();
    Reader::new().read(Cursor::new(FIGURE_4), |record| writer.write(record)).unwrap();
    let sidecar = writer.finish().unwrap();
    (file, sidecar)
}

#[track_caller]
fn assert_refused(reader: &Reader, file: impl AsRef<[u8]>, words: &str) {
    let error = records_of(reader, file).unwrap_err();
    assert!(error.kind() == ErrorKind::InvalidData && error.to_string().contains(words), "{error}");
}

#[test]
fn the_rfcs_example_is_read_plain_and_compressed() {
    for file in [FIGURE_4.as_bytes().to_vec(), gzip(FIGURE_4.as_bytes())] {
        assert_eq!(Reader::new().verify(&file[..]).unwrap().id(), Some("f81d4fae-7dec-11d0-a765-00a0c91e6bf6"));
        let records = records_of(&Reader::new(), file).unwrap();
        assert_eq!(column(&records, "sc-total-bytes"), ["6729891", "15799210", "97234724"]);
        assert_eq!(column(&records, "time-taken"), ["9.058", "15.32", "52.879"]);
        assert_eq!(column(&records, "cs(referer)"), ["host1.example.com", "host1.example.com", "host5.example.com"]);
        assert_eq!(records[0].fields().count(), 12);
    }
}

#[test]
fn what_it_writes_has_the_examples_values_and_passes_a_strict_verify() {
    let site = Site::new("");
    let figure = records_of(&Reader::new(), FIGURE_4).unwrap();
    for (container, record_type) in FORMS {
        let (file, sidecar) = figure_as(container, record_type);
        site.write("file", &file);
        site.write("file.metadata.json", &sidecar);
        let verdict = site.exits(0, "verify --strict file").0;
        assert_eq!(verdict, format!("file: valid {container}, 3 records, hash checked\n"));

        let records = records_of(&Reader::new().sidecar(sidecar), file).unwrap();
        if record_type == "cdni_http_request_v1" {
            for (name, _) in figure[0].fields() {
                assert_eq!(column(&records, name), column(&figure, name), "{container}");
            }
        } else {
            assert_eq!(column(&records, "sc-total-bytes"), column(&figure, "sc-total-bytes"));
            assert_eq!(column(&records, "cs-uri"), column(&figure, "u-uri"));
            // The draft's time is the start: 9.058 seconds before 2013-05-17T00:38:06.825Z.
            assert_eq!(records[0].get("timestamp-ns"), Some("1368751077767000000"), "{record_type}");
        }
    }
}

#[test]
fn it_reads_what_convert_writes() {
    let site = Site::new("");
    site.write("access.log", lines(7..10));
    for (container, record_type) in FORMS {
        let form = format!("--to {container} --record-type {record_type}");
        site.exits(
            0,
            &format!("convert access.log --body-size-as-total --default-host a.example {form} -o out --sidecar"),
        );
        let reader = Reader::new().sidecar(site.read("out.metadata.json"));
        let records = records_of(&reader, std::fs::read(site.path("out")).unwrap()).unwrap();
        assert_eq!(column(&records, "sc-total-bytes"), ["7", "8", "9"], "{form}");
    }
}

#[test]
fn no_cut_and_no_changed_byte_passes_for_the_whole_file() {
    let own_hash =
        [(FIGURE_4.as_bytes().to_vec(), Reader::new()), (figure_as(FORMS[0].0, FORMS[0].1).0, Reader::new())];
    let written = FORMS.map(|(container, record_type)| figure_as(container, record_type));
    let with_sidecar = written.map(|(file, sidecar)| (file, Reader::new().sidecar(sidecar)));
    for (file, reader) in own_hash.into_iter().chain(with_sidecar) {
        let whole = records_of(&reader, &file).unwrap();
        for at in 0..file.len() {
            assert_refused(&reader, &file[..at], "");
            let mut changed = file.clone();
            changed[at] ^= 1;
            match records_of(&reader, changed) {
                // Some bits of gzip, such as its time, are no part of the content.
                Ok(records) => assert!(file.starts_with(&[0x1f, 0x8b]) && records == whole, "byte {at}"),
                Err(error) => assert_eq!(error.kind(), ErrorKind::InvalidData, "byte {at}"),
            }
        }
    }
}

#[test]
fn a_file_with_no_hash_must_be_allowed_and_even_then_may_lose_no_record() {
    let lenient = Reader::new().allow_unhashed();
    let unhashed = without_hash(FIGURE_4);
    assert_refused(&Reader::new(), &unhashed, "no hash covers");
    assert_eq!(records_of(&lenient, &unhashed).unwrap().len(), 3);

    assert_refused(&lenient, FIGURE_4.replace("6729891", "6729892"), "changed or damaged");
    assert_refused(&lenient, &unhashed[..unhashed.len() - 2], "no line end");
    assert_refused(&lenient, unhashed.replace("\t6729891", ""), "has 11 fields");
    assert_refused(&lenient, unhashed + "#record-type:\tother\r\n#fields:\ta\r\n1\r\n", "1 record of an unknown type");
    assert_refused(&lenient.sidecar("{"), FIGURE_4, "the sidecar cannot be read");
}

#[test]
fn the_hash_of_a_member_does_not_vouch_for_its_archive() {
    let (archive, _) = figure_as("tar_v1", "cdni_http_request_v1");
    assert_refused(&Reader::new(), &archive, "no hash covers");
    assert_eq!(records_of(&Reader::new().allow_unhashed(), archive).unwrap().len(), 3);
}

#[test]
fn a_wrong_name_or_record_is_refused_and_costs_only_itself() {
    for (container, record_type) in
        [("cdni", "x"), ("zip_v1", "cdni_http_request_v1"), ("json_v1", "cdni_http_request_v1")]
    {
        assert_eq!(Writer::new(Vec::new(), container, record_type).unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    let mut file = Vec::new();
    let mut writer = Writer::new(&mut file, "cdni_v1", "cdni_http_request_v1").unwrap();
    let mut good = Record::new();
    good.set("date", "2026-03-01").set("time", "12:00:00").set("cs(Referer)", "a\t\"é\"\r\n%41");
    for (name, value, words) in [
        ("sc-total-byte", "5", "did you mean `sc-total-bytes`"),
        ("sc-total-bytes", "5 kB", "the value of sc-total-bytes"),
        ("date", "", "has no time"),
        ("u-uri", &"a".repeat(17 << 20), "limit of 16 MiB"),
    ] {
        let error = writer.write(good.clone().set(name, value)).unwrap_err();
        assert!(error.kind() == ErrorKind::InvalidInput && error.to_string().contains(words), "{error}");
    }
    writer.write(&good).unwrap();
    writer.finish().unwrap();
    assert_eq!(column(&records_of(&Reader::new(), file).unwrap(), "cs(Referer)"), ["a\t\"é\"\r\n%41"]);
}

/// It fails each read, and each write that has a `!` in it.
struct Failing;

impl Read for Failing {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(ErrorKind::TimedOut.into())
    }
}

impl Write for Failing {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if bytes.contains(&b'!') { Err(ErrorKind::StorageFull.into()) } else { Ok(bytes.len()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn the_callers_own_errors_come_back_and_a_failed_file_is_never_finished() {
    let packed = gzip(FIGURE_4.as_bytes());
    assert_eq!(Reader::new().verify(packed[..50].chain(Failing)).unwrap_err().kind(), ErrorKind::TimedOut);
    let stopped = Reader::new().read(Cursor::new(FIGURE_4), |_| Err(ErrorKind::BrokenPipe.into()));
    assert_eq!(stopped.unwrap_err().kind(), ErrorKind::BrokenPipe);

    let mut writer = Writer::new(Failing, "cdni_v1", "cdni_http_request_v1").unwrap();
    let mut record = Record::new();
    record.set("timestamp-ns", "1772366400000000000");
    assert_eq!(writer.write(record.clone().set("u-uri", "/!")).unwrap_err().kind(), ErrorKind::StorageFull);
    assert!(writer.write(&record).is_err());
    assert!(std::thread::spawn(|| writer.finish()).join().unwrap().is_err());
}
