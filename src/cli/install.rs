//! What a package needs beside the binary: man pages, completions and the config's schema.

use std::path::PathBuf;

use anyhow::Context;
use clap::{Args, Command};

use super::call::Outcome;
use super::output::{print, print_json};
use crate::config::written::Config;
use crate::gateway::config::Gateway;

pub fn print_schema() -> Outcome {
    let generator = schemars::generate::SchemaSettings::draft07().into_generator();
    let mut schema = generator.into_root_schema_for::<Config<Gateway>>();
    schema.insert("title".to_owned(), "cdnilog's config".into());
    print_json(&schema).map(|()| true)
}

#[derive(Args)]
pub struct Completions {
    /// The shell to write them for
    shell: clap_complete::Shell,
}

impl Completions {
    pub fn run(self, mut program: Command) -> Outcome {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut program, "cdnilog", &mut script);
        Ok(print(&String::from_utf8_lossy(&script)).map(|()| true)?)
    }
}

#[derive(Args)]
pub struct Man {
    /// Such as /usr/local/share/man/man1
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

impl Man {
    pub fn run(self, program: Command) -> Outcome {
        std::fs::create_dir_all(&self.folder)
            .and_then(|()| clap_mangen::generate_to(program, &self.folder))
            .with_context(|| format!("cannot write to {}", self.folder.display()))?;
        Ok(true)
    }
}
