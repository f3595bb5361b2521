//! Reads the lines of an access log into records.
//!
//! A [`Format`] is compiled once, from a server's own format line or from its stock formats. A
//! [`Parser`] then reads one log with it, line by line, and allocates nothing for a usual line.
//!
//! A line loses its `wrapper`s, is split by a `layout`, and its values are gathered in a `draft`.
//! What each server's variables mean is in its `dialect`. With no format named, `auto` chooses one.
//!
//! Lines that come with their `marks` first try the `express` way, which reads the usual line several times faster.

mod action;
mod auto;
mod cache_state;
mod caveat;
mod clock;
mod columns;
mod defaults;
mod definition;
mod dialect;
mod draft;
mod element;
mod error;
mod escape;
mod express;
mod field_map;
mod format;
mod guess;
mod json_line;
mod key_order;
mod kind;
mod layout;
mod line;
mod marks;
mod mismatch;
mod notice;
mod parser;
mod pasted;
mod reader;
mod resaved;
mod state;
mod step;
mod syslog;
mod target;
mod template;
mod var;
mod wrapper;

pub use caveat::Caveat;
pub use defaults::Defaults;
pub use field_map::Mapping;
pub use format::Format;
pub use kind::Kind;
pub use line::{Hop, HopCounts, Line, MAX_LINE, Reason, take_lines, trim};
pub use marks::Marks;
pub use parser::Parser;
pub use resaved::as_lines;
pub use state::State;

#[cfg(test)]
mod tests;
