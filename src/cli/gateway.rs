use clap::Args;

use super::query::Format;
use super::{ConfigFile, Outcome};
use crate::config::Loaded;
use crate::report::Period;

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    file: ConfigFile,
}

impl Options {
    pub fn run(self) -> Outcome {
        unimplemented!()
    }
}

/// The gateway's part of `check`.
pub(super) fn check(_loaded: &Loaded, _connects: bool) -> Outcome {
    unimplemented!()
}

/// The gateway's `report`.
pub(super) fn report(_loaded: &Loaded, _period: Period, _format: Format) -> Outcome {
    unimplemented!()
}
