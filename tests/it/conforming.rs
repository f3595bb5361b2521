//! Files and feeds in the forms that other implementations may choose, and `verify` as their checker.

mod feeds;
mod records;
mod strict;

const NANOS: &str = "1672579231000000000";

#[test]
fn each_test_that_the_conformance_page_names_exists() {
    let root = env!("CARGO_MANIFEST_DIR");
    let patterns = ["src/**/*.rs", "tests/it/**/*.rs", "tests/servers/*.py"];
    let paths = patterns.iter().flat_map(|pattern| glob::glob(&format!("{root}/{pattern}")).unwrap().flatten());
    let code: String = paths.map(|path| std::fs::read_to_string(path).unwrap()).collect();
    let page = std::fs::read_to_string(format!("{root}/docs/reference/conformance.md")).unwrap();
    let is_test = |name: &&str| name.matches('_').count() > 1 && !name.ends_with("_v1") && !name.contains(' ');
    let names: Vec<&str> = page.split('`').skip(1).step_by(2).filter(is_test).collect();
    let is_missing = |name: &&&str| !code.contains(&format!("fn {name}")) && !code.contains(&format!("def {name}"));
    assert_eq!(names.iter().filter(is_missing).collect::<Vec<_>>(), Vec::<&&str>::new());
    assert!(names.len() > 100);
}
