//! The quick ways to write a record of RFC 7937, against the general one.

use super::{Encoder, RecordType, Workspace};
use crate::base::record::{Number, Record, Text};
use crate::base::rollup::Rollups;
use crate::format::transform::{Nonces, Rules};

const PIECES: [&[u8]; 14] = [
    b"GET",
    b"https://",
    b"cdn.example/",
    b"http://other.example/",
    b"GB",
    b"-",
    b"%",
    b"%41",
    b" ",
    b"\"",
    b"\xff",
    b"\t",
    b"\x7f",
    b"a text of some length",
];

fn random_record(random: &mut fastrand::Rng) -> Record {
    let mut record = Record::default();
    let texts =
        [Text::Method, Text::Protocol, Text::GroupId, Text::Uri, Text::UpstreamUri, Text::UserAgent, Text::Referer];
    for text in texts {
        let value: Vec<u8> =
            (0..random.usize(..4)).flat_map(|_| PIECES[random.usize(..PIECES.len())]).copied().collect();
        if random.u8(..4) > 0 {
            record.set_text(text, &value);
        }
    }
    let unit = [1, 1000, 1_000_000, 1_000_000_000][random.usize(..4)];
    let day = [0, 1_772_409_598_000_000_000][random.usize(..2)];
    let numbers = [
        (Number::End, day + random.u64(..4_000_000_000) / unit * unit),
        (Number::Duration, random.u64(..1 << 38) / unit * unit),
        (Number::Status, random.u64(..1000)),
        (Number::Cached, random.u64(..2)),
        (Number::TotalBytes, random.u64(..1 << 40) >> random.u32(..41)),
        (Number::EntityBytes, random.u64(..1 << 20)),
    ];
    for (number, value) in numbers {
        record.set_number(number, Some(value).filter(|_| random.u8(..5) > 0));
    }
    record
}

#[test]
fn a_record_is_written_and_summed_alike_with_and_without_short_cuts() {
    let mut random = fastrand::Rng::with_seed(7937);
    let encoder = || Encoder::new(RecordType::cdni_with(&["all".to_owned()]).unwrap(), &Rules::default(), |_| true);
    let (quick, general) = (encoder(), encoder().without_short_cuts());
    let mut kept = Workspace::new(Nonces::new([0; 32]));
    for _ in 0..5000 {
        let record = random_record(&mut random);
        let write = |encoder: &Encoder, workspace: &mut Workspace| {
            let (mut out, mut rollups) = (Vec::new(), Rollups::default());
            encoder.encode(&record, workspace, &mut out);
            rollups.add(&encoder.request(&record, &encoder.billed(&record), workspace), 0);
            (out.escape_ascii().to_string(), rollups.take())
        };
        // A new workspace remembers nothing of earlier records.
        assert_eq!(write(&quick, &mut kept), write(&general, &mut Workspace::new(Nonces::new([0; 32]))));
    }
}
