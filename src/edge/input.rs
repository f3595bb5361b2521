//! Where an input's lines come from. Each kind has them in files, which the tailer follows and the committer counts.
//!
//! A kind whose lines arrive by themselves is one module with a `Receiver`, and one line in [`open`]. A `Recorder`
//! writes its lines to files of its own. Any other kind implements [`Input`].

mod framing;
mod kind;
mod paths;
mod receiver;
mod recorder;
mod recording;
mod stdin;
mod syslog;

pub use kind::{Input, Receiving};
pub use paths::{lists, matching_files};
pub use recorder::inherit_notes;
use recorder::{Recorder, Sender};

use crate::config::plan::{self, Inlet};

pub fn open(input: &plan::Input) -> Box<dyn Input> {
    match input.inlet.clone() {
        Inlet::Files => Box::new(paths::Paths::new(input)),
        Inlet::Syslog { folder, listen } => {
            Box::new(Recorder::new(folder, Sender::GoesOn, move || syslog::open(&listen)))
        }
        Inlet::Stdin { folder } => Box::new(Recorder::new(folder, Sender::Waits, stdin::open)),
    }
}
