//! A format, which may be empty, on the first line, and then a log. Each request must bill the same in each record type.

#![no_main]

use std::sync::{Arc, LazyLock};

use cdnilog_fuzz::access_log::{Defaults, Format, Kind, Line, Parser, State};
use cdnilog_fuzz::codec::{Decoder, Encoder, RecordType, Workspace};
use cdnilog_fuzz::record::{Record, Slot, Text, Wanted};
use cdnilog_fuzz::transform::Nonces;

static ENCODERS: LazyLock<Vec<Encoder>> = LazyLock::new(|| {
    let encoder = |name: String| Encoder::new(RecordType::named(&name, &[]).unwrap(), &Default::default(), |_| true);
    RecordType::standard_names().into_iter().map(encoder).collect()
});
static STOCK: LazyLock<Arc<Format>> = LazyLock::new(|| compile(Kind::Auto, "").unwrap());

fn compile(kind: Kind, text: &str) -> Option<Arc<Format>> {
    let mut wanted = Wanted::default();
    [Text::UserAgent, Text::Referer].into_iter().for_each(|text| wanted.add(&Slot::Text(text)));
    Format::new(kind, Some(text), Vec::new(), Defaults::default(), wanted).ok().map(Arc::new)
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut lines = data.split(|&byte| byte == b'\n');
    let first = String::from_utf8_lossy(lines.next().unwrap_or_default());
    let (kind, text) = first.split_once(' ').unwrap_or_default();
    let format =
        if text.is_empty() { Some(Arc::clone(&STOCK)) } else { compile(kind.parse().unwrap_or_default(), text) };
    let Some(mut parser) = format.map(|format| Parser::new(format, State::default())) else { return };
    let (mut record, mut back, mut workspace) =
        (Record::default(), Record::default(), Workspace::new(Nonces::new([0; 32])));
    for line in lines {
        if parser.parse(line, &mut record) != Line::Request {
            continue;
        }
        for encoder in ENCODERS.iter() {
            let mut written = Vec::new();
            encoder.encode(&record, &mut workspace, &mut written);
            Decoder::new(encoder.record_type()).decode(&written).unwrap().to_record(&mut back);
            assert_eq!(back.billed_bytes().unwrap_or(0), encoder.billed(&record).bytes, "{}", written.escape_ascii());
        }
    }
});
