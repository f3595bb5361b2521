//! A partner's file. Verifying it and storing it must find the same records.

#![no_main]

use cdnilog_fuzz::codec::Row;
use cdnilog_fuzz::container::{self, Hints, Summary};
use cdnilog_fuzz::record::Record;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (mut verified, mut stored, mut record) = (Summary::default(), Summary::default(), Record::default());
    let mut visit = |row: &Row| {
        row.to_record(&mut record);
        row.push_json(|_, _| None, &mut Vec::new());
        Ok(())
    };
    let is_valid = container::read(data, &Hints::default(), &mut verified, None).is_ok();
    assert_eq!(container::read(data, &Hints::default(), &mut stored, Some(&mut visit)).is_ok(), is_valid);
    assert_eq!((verified.records, verified.rejected), (stored.records, stored.rejected));
    _ = (container::is_container(data), container::add_established_origin(data, "origin", Vec::new()));
});
