//! Knows lines that were read before, when they turn up in another log: one that was edited, joined, split or restored.
//!
//! Every piece that is read for the first time is checked, cheaply, for *signs* of another log. A sign leads to an
//! *inquiry*, which reads on in the file and gives a verdict:
//!
//! - The file has every request that was read from the other log, and no others among them. They are passed over.
//! - It may have some. They are held back, and a gap tells every partner.
//! - It only looks alike. Its lines are billed.

mod extract;
mod inquiry;
mod printing;
mod scanner;
mod signs;

pub use inquiry::{Inquiry, Verdict};
pub use printing::{extend_print, first_print};
pub use signs::{Origin, look_for_signs};
