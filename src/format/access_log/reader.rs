//! Reads one line with one layout.

use std::ops::Range;

use super::clock::LastTime;
use super::columns::Columns;
use super::defaults::Defaults;
use super::draft::Draft;
use super::key_order::KeyOrder;
use super::layout::Layout;
use super::line::{Line, Reason};
use super::marks::PlainLine;
use super::mismatch::Mismatch;
use super::state::State;
use crate::base::record::Record;

/// What reading needs beyond the layouts, apart from the parser so that both can be borrowed.
#[derive(Default)]
pub struct Reader {
    spans: Vec<Range<usize>>,
    last_time: LastTime,
    pub is_sampled: bool,
}

impl Reader {
    pub fn read<'l>(
        &mut self,
        layout: &'l Layout,
        declared: Option<&'l Columns>,
        defaults: &Defaults,
        line: &[u8],
        state: &mut State,
        record: &mut Record,
    ) -> Result<Line, Mismatch<'l>> {
        let mut draft = Draft::new(record, line, &mut self.last_time);
        if draft.has_carriage_return {
            return Ok(Line::Rejected(Reason::CarriageReturn));
        }
        layout.parse(line, declared, &mut self.spans, &mut draft)?;
        let finished = draft.finish(defaults, &mut state.last_local_second);
        finished.map_err(|what| Mismatch::value(line.len(), what, "the request"))?;
        self.is_sampled |= draft.is_sampled;
        Ok(outcome(&draft, defaults))
    }

    /// Reads a line the express way. `None` means that [`Reader::read`] must say what it is.
    #[inline(always)]
    pub fn read_plain(
        &mut self,
        (layout, key_order): (&Layout, &mut KeyOrder),
        defaults: &Defaults,
        line: &PlainLine,
        state: &mut State,
        record: &mut Record,
    ) -> Option<Line> {
        let mut draft = Draft::of_plain_line(record, line.bytes, &mut self.last_time);
        match layout {
            Layout::Template(template) => template.parse_plain(line, &mut draft)?,
            Layout::Json(json) => key_order.parse_plain(json, line, &mut draft)?,
            _ => return None,
        }
        let mut last_local_second = state.last_local_second;
        draft.finish_usual(defaults, &mut last_local_second).ok()?;
        state.last_local_second = last_local_second;
        self.is_sampled |= draft.is_sampled;
        Some(outcome(&draft, defaults))
    }
}

/// What a line is whose draft has been finished.
#[inline(always)]
fn outcome(draft: &Draft, defaults: &Defaults) -> Line {
    match draft.hop {
        _ if draft.is_bare_connection() => Line::Skipped,
        Some(hop) if !defaults.included_hops.contains(&hop) => Line::Hop { hop, count: 1 },
        _ => Line::Request,
    }
}
