//! What each released format has stored still opens, whole. A sample is never made again: a new format adds its own.

use crate::site::*;

/// The sample has three roles, and the ids 0 to 29 in its log. The edge was killed with ten of them delivered, ten in a
/// file that waits, and ten in open bodies. The collector has stored the first ten, and the gateway has one charge.
#[test]
fn state_of_format_1_opens_and_carries_on() {
    let site = Site::new("");
    site.shell(&format!("tar xzf '{}/fixtures/state-v1.tar.gz'", env!("CARGO_MANIFEST_DIR")));
    site.exits(0, "doctor -c edge.yaml");
    site.exits(0, "doctor -c collector.yaml");
    assert_eq!(site.totals(), (10, (0..10).sum()));
    assert_eq!(site.json("report -c edge.yaml --partner one --format json")["total"]["bytes"], (0..30).sum::<u64>());
    assert_eq!(site.json("report -c gateway.yaml --format json")["total"]["charges"]["USD"]["amount"], "0.02");

    site.append("logs/access.log", lines(30..40));
    site.once();
    site.exits(0, "run -c collector.yaml --once");
    assert_eq!(site.totals(), (40, (0..40).sum()));
    assert!(site.ids("out") == all(0..40) && site.ids("state/spool/1") == all(0..40));
    let audit = site.json("audit -c collector.yaml --json");
    assert_eq!(audit["complete"], true, "{audit}");
}
