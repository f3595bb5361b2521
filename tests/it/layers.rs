//! Imports point down the table of folders in `docs/architecture.md`, and never run in a circle.
//!
//! A module *uses* another if its code has a path to an item that the other defines: in a `use`, in a `pub use`, in
//! a macro's arguments or anywhere else. A path is followed through re-exports to the definition. A glob uses the
//! module that it names. Code under `#[cfg(test)]`, doc comments and `mod` lines use nothing. Nor does a method call,
//! since it has no path.
//!
//! Within each module, its own code is one *part*, and each of its children, with all that is below it, is another.
//! A *circle* is any number of those parts of which each uses the next, and the last uses the first. So it is a circle
//! when two siblings use each other, however deep in them the paths stand. It is one too when a parent uses or
//! re-exports an item of its child, and the child uses an item that the parent itself defines.

mod source;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use source::{Crate, Segments, Target};

/// The lowest first. Folders on one level never use one another.
const LEVELS: [&[&str]; 10] = [
    &["base"],
    &["format"],
    &["config"],
    &["sys"],
    &["state", "logfile"],
    &["transport"],
    &["edge", "collector", "gateway"],
    &["report"],
    &["daemon"],
    &["cli", "fuzzing"],
];

/// The gateway has its own ledger, and moves no logs.
const KEPT_APART: [(&str, &str); 2] = [("gateway", "state"), ("gateway", "transport")];

const PURE_FOLDERS: [&str; 3] = ["base", "format", "config"];
const IMPURE: [&str; 18] = [
    "std::env",
    "std::fs",
    "std::io::stderr",
    "std::io::stdin",
    "std::io::stdout",
    "std::net::TcpListener",
    "std::net::TcpStream",
    "std::net::UdpSocket",
    "std::process",
    "std::time::Instant",
    "std::time::SystemTime",
    "jiff::Timestamp::now",
    "jiff::Zoned::now",
    "getrandom",
    "reqwest",
    "rustix",
    "tempfile",
    "tokio",
];

/// Each crate, and the only modules that may use it.
const CONFINED: [(&str, &[&str]); 10] = [
    ("anyhow", &["cli", "daemon"]),
    ("rusqlite", &["state::ledger", "gateway::ledger", "sys::sqlite"]),
    ("parquet", &["collector::store"]),
    ("rdkafka", &["transport"]),
    ("ssh2", &["transport"]),
    ("aws_config", &["transport"]),
    ("object_store", &["transport"]),
    ("aws_sdk_s3", &["transport"]),
    ("aws_smithy_http_client", &["transport"]),
    ("getrandom", &["sys::random"]),
];

fn product() -> Crate {
    let product = Crate::read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"));
    assert!(product.modules.len() > 200);
    product
}

fn is_within(path: &[String], outer: &str) -> bool {
    format!("{}::", path.join("::")).starts_with(&format!("{outer}::"))
}

/// Each module, a path in it, and where that leads.
fn uses(whole: &Crate) -> Vec<(&Segments, String, Target)> {
    let mut found = Vec::new();
    for (name, module) in &whole.modules {
        found.extend(module.paths.iter().map(|path| (name, path.join("::"), whole.resolve(name, path))));
    }
    found
}

fn upward_uses(whole: &Crate) -> Vec<String> {
    let level = |folder: &str| LEVELS.iter().position(|level| level.contains(&folder)).expect(folder);
    let mut faults = Vec::new();
    for (user, path, target) in uses(whole) {
        let Target::ItemOf(home) = target else { continue };
        let (Some(from), Some(to)) = (user.first(), home.first()) else { continue };
        if from != to && (level(from) <= level(to) || KEPT_APART.contains(&(from, to))) {
            faults.push(format!("{} uses {path}", user.join("::")));
        }
    }
    faults
}

/// By the module whose parts they join: the uses that lie on a circle, one for each pair of parts.
fn circles(whole: &Crate) -> BTreeMap<String, Vec<String>> {
    let mut graphs: BTreeMap<String, BTreeMap<(String, String), String>> = BTreeMap::new();
    for (user, path, target) in uses(whole) {
        let Target::ItemOf(home) = target else { continue };
        if home == *user {
            continue;
        }
        let shared = user.iter().zip(&home).take_while(|(one, other)| one == other).count();
        let part = |module: &[String]| module.get(shared).cloned().unwrap_or_else(|| "self".to_owned());
        let graph = graphs.entry(user[..shared].join("::")).or_default();
        graph.entry((part(user), part(&home))).or_insert_with(|| format!("{} has {path}", user.join("::")));
    }
    let mut found: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for (parent, graph) in &graphs {
        for ((from, to), example) in graph.iter().filter(|((from, to), _)| reaches(graph, to, from)) {
            found.entry(parent.clone()).or_default().push(format!("{from} -> {to}: {example}"));
        }
    }
    found
}

fn reaches(graph: &BTreeMap<(String, String), String>, start: &str, goal: &str) -> bool {
    let mut seen = BTreeSet::from([start]);
    let mut waiting = vec![start];
    while let Some(part) = waiting.pop() {
        let next = graph.keys().filter(|(from, _)| from == part).map(|(_, to)| to.as_str());
        waiting.extend(next.filter(|to| seen.insert(to)));
    }
    seen.contains(goal)
}

fn misplaced_crates(whole: &Crate) -> Vec<String> {
    let mut faults = Vec::new();
    for (user, path, target) in uses(whole) {
        let Target::Outside(outside) = target else { continue };
        let is_pure = PURE_FOLDERS.iter().any(|folder| is_within(user, folder));
        let does_io = IMPURE.iter().any(|impure| is_within(&outside, impure));
        let homes = CONFINED.iter().find(|(name, _)| outside[0] == *name).map(|(_, homes)| homes);
        let is_astray = homes.is_some_and(|homes| !homes.iter().any(|home| is_within(user, home)));
        if (is_pure && does_io) || is_astray {
            faults.push(format!("{} uses {path}", user.join("::")));
        }
    }
    faults
}

#[test]
fn imports_point_down() {
    let faults = upward_uses(&product());
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn no_modules_use_each_other() {
    let found = circles(&product());
    assert!(found.is_empty(), "{found:#?}");
}

#[test]
fn the_pure_folders_do_no_io_and_client_crates_stay_in_their_folders() {
    let product = product();
    assert_eq!(misplaced_crates(&product), Vec::<String>::new());
    for (name, module) in product.modules.iter().filter(|(name, _)| !name.is_empty()) {
        assert!(!module.has_feature_switch || is_within(name, "transport"), "{name:?} depends on a feature");
    }
}

fn planted(source: &str) -> Crate {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("lib.rs"), source).unwrap();
    Crate::read(folder.path())
}

#[test]
fn planted_circles_are_caught() {
    for (parent, source) in [
        ("", "mod a { use crate::b::B; pub struct A; } mod b { use super::a::{self, A as Other}; pub struct B; }"),
        (
            "",
            "mod a { pub fn f() { crate::b::f() } } mod b { pub fn f() { crate::c::f() } }
              mod c { pub fn f() { println!(\"{:?}\", crate::a::f()) } }",
        ),
        ("p", "mod p { mod child { use super::Shared; pub struct C; } pub use child::C; struct Shared; }"),
        (
            "p",
            "mod p { pub use a::*; pub use b::B; mod a { use super::B; pub struct A; }
               mod b { use crate::p::A; pub struct B; } }",
        ),
        (
            "p",
            "mod p { mod a { pub mod one { use crate::p::b; fn f(_: b::two::B) {} } pub mod two { pub struct A; } }
               mod b { pub mod one { use crate::p::a::two::A; } pub mod two { pub struct B; } } }",
        ),
    ] {
        assert_eq!(circles(&planted(source)).into_keys().collect::<Vec<_>>(), [parent], "{source}");
    }
}

#[test]
fn a_shared_leaf_and_a_test_make_no_circle() {
    let source = "mod p { pub use a::A; pub use leaf::Leaf; mod a { use super::Leaf; pub struct A; }
        mod leaf { pub struct Leaf; #[cfg(test)] mod tests { use crate::p::A; } } }";
    assert_eq!(circles(&planted(source)), BTreeMap::new());
}

#[test]
fn planted_breaches_of_the_table_are_caught() {
    let whole = planted(
        "mod base { use std::{fs, io}; fn f() { io::stdin(); } } mod collector { pub struct C; }
         mod edge { use crate::collector::C; fn f() -> anyhow::Result<()> {} }",
    );
    assert_eq!(upward_uses(&whole), ["edge uses crate::collector::C"]);
    assert_eq!(misplaced_crates(&whole), ["base uses io::stdin", "base uses std::fs", "edge uses anyhow::Result"]);
}
