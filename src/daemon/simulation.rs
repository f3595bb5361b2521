//! Drives real edges, a relay and a collector through random faults, and holds their bills to a model.
//!
//! A seed gives a setup and a list of [steps](step). They run in one thread, on a simulated clock and transports in
//! memory. Every line has a host of its own, so `report --by host` is a bill that lists each line. After every step:
//!
//! 1. A range that is called complete, with nothing accepted in it, has the model's bill.
//! 2. No line is billed twice without a finding.
//! 3. Once the faults stop, a run in which nothing was destroyed becomes complete. Any other does once the operator
//!    has accepted its findings and retired its lost nodes.
//! 4. Where both call a period complete, the senders' statement equals the receiver's, by host and hour too.
//! 5. The collector's folders of Parquet hold each billed line as often as it is billed, wherever a merge is cut off,
//!    and no line that has been erased, however it comes again. No file changes under its name, and `doctor` finds
//!    nothing wrong with them.
//!
//! Bills come from the rollups, so the rules hold whatever the collector's retention has removed. The rollups must also
//! equal the records that are left, and the metrics must agree with the audit. To save time, a seed has `doctor` prove
//! the store and its rollups only at every fifth change to them, and at the end. A kept fault has that done each time.
//!
//! # What nobody can know
//!
//! A complete range must have every line of its time, but for these.
//!
//! - **A line from behind a watermark**: one that is backfilled, is logged at a time that its edge's clock has already
//!   passed, or is sent while the relay has dropped its source or retired its edge. It is due once the collector has
//!   any line that was logged after the edge had sent this one.
//! - **A line of a retired edge** is due once the collector has any line that was logged after the retirement.
//! - **A line that was waiting to be read** while its host was added or removed may be billed or not, until a backfill.
//! - **A line that has left no trace** may be missing: one that was cut out of its log before it was read; one that was
//!   logged to an empty file, copied out and deleted before the edge looked; one that was deleted unseen, if an older
//!   file has been put back, or if the edge has never seen a line of that log and a later file is compressed;
//!   one that was deleted unread, if the clock has stepped and neither the uptime nor a file shows how far; and one
//!   that went with an edge's state, if that edge had never been heard from or has been retired, or if the line was
//!   from behind a watermark.
//!
//! For rule 3, a log is *destroyed* if it is split, loses a line, is deleted or rewritten before the edge has sent all
//! of it, or is rewritten with only one second's requests in it or in a format that the edge no longer reads. The edge
//! then declares a gap that it cannot mend. So it does if the last rotated log that it knew has been deleted, and the
//! next is a copy of lines that it never saw: the folder would look the same had a log between the two gone too. A partner
//! that is out of the config while rejected lines are retried does not get them, and keeps its gap as well.
//!
//! An edge that has lost its state has lost its totals, so rule 4 leaves its statements out.
//!
//! # Running it
//!
//! ```sh
//! cargo test --lib simulation                                              # the fixed seeds, and the kept faults
//! CDNILOG_SEEDS=0..100000 CDNILOG_THREADS=8 cargo test --lib simulation::tests::seeds -- --nocapture
//! ```
//!
//! A failing seed is shrunk and printed as Rust, ready for `kept`. `CDNILOG_TRACE=1` shows the steps that are left, with
//! the product's log.

mod check;
mod generate;
mod kept;
mod logs;
mod machine;
mod model;
mod operate;
mod place;
mod run;
mod settings;
mod settle;
mod step;
mod stored;
mod sums;
mod table;
mod tests;
mod verdict;
mod world;
