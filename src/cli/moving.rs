//! `move-store`.

use clap::Args;

use super::call::{ConfigFile, Outcome};
use super::output::{print, progress_bar};
use crate::base::quantity::counted;
use crate::daemon::moving::{Moved, move_store};

#[derive(Args)]
pub struct MoveStore {
    #[command(flatten)]
    file: ConfigFile,
}

impl MoveStore {
    pub fn run(self) -> Outcome {
        let bar = progress_bar(Some(0), "{bar:40} {human_pos} of {human_len} files, {eta} left");
        let progress = |copied: usize, all: usize| {
            bar.set_length(all as u64);
            bar.set_position(copied as u64);
        };
        let Moved { to, files, records } = move_store(&self.file.load()?, &progress)?;
        bar.finish_and_clear();
        print(&format!(
            "the store is in {to}, which has {} in {}\n",
            counted(records, "record"),
            counted(files, "file")
        ))?;
        Ok(true)
    }
}
