//! An input whose logs are the files that some glob patterns match.

use std::fs::{self, Metadata};
use std::io;
use std::path::{Path, PathBuf};

use super::kind::{Input, Listing};
use crate::config::plan;

pub struct Paths {
    patterns: Vec<String>,
}

/// Whether one of an input's patterns matches a path.
pub fn lists(input: &plan::Input, path: &Path) -> bool {
    let options = glob::MatchOptions { require_literal_separator: true, ..glob::MatchOptions::new() };
    let matches =
        |pattern: &String| glob::Pattern::new(pattern).is_ok_and(|pattern| pattern.matches_path_with(path, options));
    input.patterns.iter().any(matches)
}

impl Paths {
    pub fn new(input: &plan::Input) -> Paths {
        Paths { patterns: input.patterns.clone() }
    }
}

impl Input for Paths {
    fn list(&mut self) -> Listing {
        let (files, problems) = matching_files(&self.patterns);
        let folders =
            self.patterns.iter().filter_map(|pattern| Some(Path::new(pattern).parent()?.to_owned())).collect();
        let waits = files.is_empty().then(|| format!("no file matches {}", self.patterns.join(" or ")));
        Listing { files, folders, problems, waits: waits.into_iter().collect(), ..Listing::default() }
    }
}

/// The regular files that the patterns match, and what could not be looked at.
pub fn matching_files(patterns: &[String]) -> (Vec<(PathBuf, Metadata)>, Vec<String>) {
    let mut files = Vec::new();
    let mut problems = Vec::new();
    for found in patterns.iter().filter_map(|pattern| glob::glob(pattern).ok()).flatten() {
        let (path, metadata) = match found {
            Ok(path) => (path.clone(), fs::metadata(path)),
            Err(error) => (error.path().to_owned(), Err(error.into())),
        };
        match metadata {
            Ok(metadata) if metadata.is_file() => files.push((path, metadata)),
            Ok(metadata) if metadata.is_dir() && patterns.iter().any(|pattern| Path::new(pattern) == path) => {
                problems.push(format!("{0} is a folder; name the files in it, as in {0}/*", path.display()));
            }
            Ok(metadata) if !metadata.is_dir() => {
                problems.push(format!("{} is not a regular file; have the server log to one", path.display()))
            }
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                problems.push(format!("cannot read {}: {error}", path.display()))
            }
            _ => {}
        }
    }
    (files, problems)
}
