//! Imports point down. The layers are the groups of modules in `src/lib.rs`.

use std::collections::HashMap;

const PURE_LAYERS: usize = 3;
const ROLES: usize = 5;

#[test]
fn imports_point_down_and_the_pure_layers_do_no_io() {
    let root = format!("{}/src", env!("CARGO_MANIFEST_DIR"));
    let listing = std::fs::read_to_string(format!("{root}/lib.rs")).unwrap();
    let layers = listing.split("\n// ").skip(1).enumerate();
    let layer_of: HashMap<&str, usize> = layers
        .flat_map(|(layer, text)| {
            text.lines().filter_map(move |line| Some((line.strip_prefix("mod ")?.trim_end_matches(';'), layer)))
        })
        .collect();
    let imports = regex::Regex::new(r"crate::(?:(\w+)|\{([^;]*)\};)").unwrap();
    let confined = [
        ("anyhow", "cli daemon"),
        ("rusqlite", "ledger"),
        ("parquet::", "store"),
        ("rdkafka::", "transport"),
        ("ssh2", "transport"),
        ("aws_sdk", "transport"),
        ("cfg(feature", "transport"),
    ];
    let mut checked = 0;
    for path in glob::glob(&format!("{root}/**/*.rs")).unwrap().flatten().filter(|path| !path.ends_with("tests.rs")) {
        let name = path
            .strip_prefix(&root)
            .unwrap()
            .iter()
            .next()
            .unwrap()
            .to_str()
            .unwrap()
            .trim_end_matches(".rs")
            .to_owned();
        let (Some(&layer), text) = (layer_of.get(&*name), std::fs::read_to_string(&path).unwrap()) else { continue };
        let code: String = text
            .split("#[cfg(test)]")
            .next()
            .unwrap()
            .lines()
            .filter(|line| !line.trim_start().starts_with("//"))
            .collect();
        for used in imports
            .captures_iter(&code)
            .flat_map(|found| found.get(1).or(found.get(2)).unwrap().as_str().split(','))
            .map(str::trim)
        {
            let theirs = layer_of.get(used).copied().unwrap_or(0);
            assert!(
                theirs < layer || used == name || (theirs == layer && layer != ROLES),
                "{} uses {used}",
                path.display()
            );
        }
        for banned in ["std::fs", "tokio", "SystemTime", "Instant::now", "getrandom", "std::env", "TcpStream"]
            .iter()
            .filter(|_| layer < PURE_LAYERS)
        {
            assert!(!code.contains(banned), "{} uses {banned}", path.display());
        }
        for (used, homes) in confined {
            assert!(
                !code.contains(used) || homes.split(' ').any(|home| home == name),
                "{} uses {used}",
                path.display()
            );
        }
        checked += 1;
    }
    assert!(checked > layer_of.len());
}
