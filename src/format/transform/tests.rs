use super::*;
use crate::base::record::{Slot, Text};

fn apply(operations: Vec<Operation>, value: &str) -> Option<String> {
    apply_chain(&Chain::new(operations), value)
}

fn apply_chain(chain: &Chain, value: &str) -> Option<String> {
    chain
        .apply(value.as_bytes(), &mut Scratch::new(Nonces::new([1; 32])))
        .map(|out| String::from_utf8_lossy(out).into_owned())
}

fn mask(v4: u8, v6: u8) -> Operation {
    Operation::MaskIp { v4, v6, only_addresses: false }
}

#[test]
fn each_keyless_transform_does_what_the_draft_says() {
    let replace = |text: &str| Operation::Replace(text.parse().unwrap());
    let path =
        |replace: Option<&str>, trim| Operation::Path { replace: replace.map(|text| text.parse().unwrap()), trim };
    let url = "https://h/a/sid=1/c.ts?id=1&keep=2&user_%49d=3";
    let cases = [
        (replace(r"s/(b+)c/[\1&]/"), "abbc abc", "a[bbbbc] abc"),
        (replace("s|B|x|gi"), "abab", "axax"),
        (replace("s/=[^/[:space:]]+/=/"), "/a=1/b", "/a=/b"),
        (Operation::Truncate(2), "éèa", "éè"),
        (Operation::StripParams, url, "https://h/a/sid=1/c.ts"),
        (
            Operation::RemoveParam(regex("^.?[iI][dD]$|.*_[iI][dD]$", Case::Sensitive).unwrap()),
            url,
            "https://h/a/sid=1/c.ts?keep=2",
        ),
        (path(Some(r"s/sid=[^\/]+/sid-XXXX/g"), -1), "https://h/a/sid=1/c.ts?sid=2", "https://h/sid-XXXX/c.ts?sid=2"),
        (path(None, 2), "https://h/a/b/c.ts", "https://h/a"),
        (path(None, 9), "/a/b?q", "/?q"),
        (mask(4, 16), "192.0.2.77", "192.0.2.64"),
        (mask(8, 0), "::ffff:192.0.2.77", "192.0.2.0"),
        (mask(8, 80), "2001:db8:1:2::7, 192.0.2.77:443", "2001:db8:1::, 192.0.2.0"),
        (Operation::Encode(Encoding::Base64), "foob", "Zm9vYg=="),
    ];
    for (operation, value, expected) in cases {
        assert_eq!(apply(vec![operation], value).as_deref(), Some(expected), "{value}");
    }
    assert_eq!(apply(vec![mask(8, 8)], "host-192-0-2-77.example"), None);
}

#[test]
fn hashes_match_rfc_2202_and_rfc_4231() {
    let (hash, text) = (|function| Operation::hash(function, b"Jefe").unwrap(), "what do ya want for nothing?");
    assert_eq!(apply(vec![hash(HashFunction::Md5)], text).unwrap(), "750c783e6ab0b503eaa86e310a5db738");
    assert_eq!(
        apply(vec![hash(HashFunction::Sha256)], text).unwrap(),
        "5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843"
    );
    assert_eq!(
        apply(vec![hash(HashFunction::Md5), Operation::Encode(Encoding::Base64)], text).unwrap(),
        "dQx4PmqwtQPqqG4xCl23OA=="
    );
}

#[test]
fn a_derived_field_inherits_the_transforms_of_its_source_unless_that_is_waived() {
    let rule = |field, operation| Rule {
        fields: vec![Slot::Text(field)],
        operations: vec![operation],
        public: Default::default(),
        key_digest: String::new(),
    };
    let mut rules = Rules {
        rules: vec![rule(Text::ClientIp, mask(16, 0)), rule(Text::Uri, Operation::StripParams)],
        waived: Vec::new(),
    };
    let through = |rules: &Rules, field, value| apply_chain(&rules.chain(&Slot::Text(field)), value).unwrap();
    assert_eq!(through(&rules, Text::GroupId, "192.0.2.0/24"), "192.0.0.0/16");
    assert_eq!(through(&rules, Text::GroupId, "GB/ENG"), "GB/ENG");
    assert_eq!(through(&rules, Text::UpstreamUri, "/a?token=1"), "/a");
    rules.waived.push(Slot::Text(Text::GroupId));
    assert_eq!(through(&rules, Text::GroupId, "192.0.2.0/24"), "192.0.2.0/24");
}

#[test]
fn chains_that_share_their_memory_make_what_each_makes_alone() {
    let mut random = fastrand::Rng::with_seed(2104);
    let hash = |key: &[u8]| vec![Operation::hash(HashFunction::Sha256, key).unwrap()];
    let keys: [&[u8]; 2] = [b"one", b"two"];
    let chains = keys.map(|key| Chain::new(hash(key)));
    let mut scratch = Scratch::new(Nonces::new([1; 32]));
    for _ in 0..5000 {
        let (which, value) = (random.usize(..2), random.u16(..1500).to_string());
        let found = chains[which].apply(value.as_bytes(), &mut scratch).unwrap();
        assert_eq!(found, apply(hash(keys[which]), &value).unwrap().as_bytes());
    }
}
