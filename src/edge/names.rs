//! What a log's name says of its rotations.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

/// A path without what rotation adds to its name: up to the name's `.log`, or else up to its first dot.
pub fn family(path: impl AsRef<Path>) -> PathBuf {
    let path = path.as_ref();
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let end = name.find(".log").or_else(|| name.find('.').filter(|&dot| dot > 0));
    path.with_file_name(&name[..end.unwrap_or(name.len())])
}

/// Whether two paths look like rotations or copies of one log, and not like the logs of two sites.
pub fn are_related(one: impl AsRef<Path>, other: impl AsRef<Path>) -> bool {
    family(one) == family(other)
}

/// A path without its dates and counters, which the logs that follow one another share. A short number that ends a
/// word, as in `site2.log`, is part of the name.
pub fn series(path: &Path) -> String {
    const SHORTEST_DATE: usize = 6;
    let path = path.to_string_lossy();
    let mut series: Vec<u8> = Vec::new();
    for run in path.as_bytes().chunk_by(|one, next| one.is_ascii_digit() == next.is_ascii_digit()) {
        let ends_a_word = series.last().is_some_and(|&last| last.is_ascii_alphabetic() && last != b'T');
        if !run[0].is_ascii_digit() || (ends_a_word && run.len() < SHORTEST_DATE) {
            series.extend_from_slice(run);
        }
    }
    String::from_utf8_lossy(&series).into_owned()
}

/// What to say of an input that reads the files `own`, while earlier inputs have `taken` others that it lists. That is
/// meant if it is a catch-all, and hardly if it is left with no file, or with only a log's rotations.
pub fn warning_of_taken(own: &[PathBuf], taken: &[PathBuf]) -> Option<String> {
    let families: HashSet<PathBuf> = own.iter().map(family).collect();
    let path = taken.iter().find(|path| own.is_empty() || families.contains(&family(path)))?.display();
    Some(format!(
        "an earlier input lists {path} too, and reads it with its own settings; correct their `paths`, or their order"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dated_logs_are_one_series_and_numbered_sites_are_not() {
        let is_one = |one: &str, other: &str| series(Path::new(one)) == series(Path::new(other));
        assert!(
            is_one("access-2026-03-01T09.log", "access-2026-03-02T10.log")
                && is_one("u_ex260301.log", "u_ex260302.log")
        );
        assert!(!is_one("site1.log", "site2.log"));
    }

    #[test]
    fn rotations_are_related_and_sites_are_not() {
        for rotation in ["l/access.log.1", "l/access.log-20260301.gz", "l/access.log.bak"] {
            assert!(are_related("l/access.log", rotation), "{rotation}");
        }
        assert!(are_related("l/access_log", "l/access_log.2"));
        for (one, other) in
            [("l/site1.log", "l/site2.log"), ("a/access.log", "b/access.log"), ("l/w.a.log", "l/w.b.log")]
        {
            assert!(!are_related(one, other), "{one}");
        }
    }
}
