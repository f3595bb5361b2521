//! The examples in the README and the manual work, and the manual has every key and command.

use serde_json::{Value, json};

use crate::site::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn pages() -> Vec<(String, String)> {
    // The guides have a test of their own, which runs them from start to end.
    let patterns = ["README.md", "docs/*.md", "docs/reference/*.md"];
    let paths = patterns.into_iter().flat_map(|pattern| glob::glob(&format!("{ROOT}/{pattern}")).unwrap().flatten());
    paths.map(|path| (path.display().to_string(), std::fs::read_to_string(path).unwrap())).collect()
}

/// Each example in a language, and the page that it is on.
fn examples(language: &str) -> Vec<(String, String)> {
    let fence = format!("```{language}\n");
    let of_page = |(name, text): (String, String)| {
        let blocks = text.split(&fence).skip(1);
        blocks.map(|block| (name.clone(), block.split("```").next().unwrap().to_owned())).collect::<Vec<_>>()
    };
    pages().into_iter().flat_map(of_page).collect()
}

/// The commands that `cdnilog help` lists in its groups.
fn commands_in(help: &str) -> Vec<&str> {
    let entries = help.lines().filter_map(|line| line.strip_prefix("  "));
    let names: Vec<&str> = entries
        .filter(|entry| entry.starts_with(char::is_lowercase))
        .filter_map(|entry| entry.split(' ').next())
        .collect();
    assert!(names.len() > 30, "{help}");
    names
}

fn has_keys(schema: &Value, example: &Value) -> bool {
    example.as_object().unwrap().keys().all(|key| !schema["properties"][key].is_null())
}

#[test]
fn each_config_example_passes_check_in_its_place() {
    let site = Site::new("");
    site.exits(0, "init certs");
    site.shell("for name in crawler cache; do echo $name-0123456789abcdef > $name.token; done");
    let (schema, examples) = (site.json("schema"), examples("yaml"));
    for (page, text) in &examples {
        let (example, mut config): (Value, Value) =
            (serde_saphyr::from_str(text).unwrap(), serde_saphyr::from_str(EDGE).unwrap());
        let place = match () {
            () if has_keys(&schema, &example) => &mut config,
            () if has_keys(&schema["definitions"]["Input"], &example) => &mut config["inputs"][0],
            () => &mut config["partners"][0],
        };
        place.as_object_mut().unwrap().extend(example.as_object().unwrap().clone());
        if !example["fields"].is_null() {
            place["format"] = json!("json");
        }
        site.write("example.yaml", config.to_string());
        let variables = text.split("env: ").skip(1).map(|rest| (rest.split('}').next().unwrap(), "0123456789abcdef"));
        let output = site.command("check -c example.yaml").envs(variables).output().unwrap();
        assert!(output.status.success(), "{page}\n{text}\n{}", String::from_utf8_lossy(&output.stderr));
    }
    assert!(examples.len() > 7);
}

#[test]
fn each_command_example_runs() {
    let site =
        Site::new(&EDGE.replace("name: one", "name: ucdn1").replace("default-host", "write-delay: 0, default-host"));
    site.add_collector("");
    site.write("collector.yaml", site.read("collector.yaml").replace("dcdn", "dcdn1"));
    site.write("logs/access.log", lines(0..10));
    site.write("access.log.gz", gzip(lines(0..10).as_bytes()));
    site.write("archive/access.log.1.gz", gzip(lines(0..10).as_bytes()));
    site.write("key", "k".repeat(32));
    site.write("rates.yaml", &examples("yaml title=rates.yaml")[0].1);
    site.shell("openssl genpkey -algorithm ed25519 -out ours.key; openssl pkey -in ours.key -pubout -out ours.pub");
    site.write("edge2.yaml", site.read("edge.yaml").replace("edge1", "edge2\nstate-dir: second"));
    site.once();
    site.exits(0, "run -c collector.yaml --once");
    site.write(
        "edge2.json",
        site.exits(0, "statement -c edge2.yaml --partner ucdn1 --from 2026-03 --to 2026-04 --time-zone Europe/Paris").0,
    );
    let folder = std::path::Path::new(env!("CARGO_BIN_EXE_cdnilog")).parent().unwrap().display();
    // The README's first steps and the package's have tests of their own, and a gateway never ends.
    let scripts =
        examples("sh").into_iter().filter(|(page, _)| !page.ends_with("README.md") && !page.ends_with("gateway.md"));
    let commands: Vec<String> =
        scripts.flat_map(|(_, script)| script.lines().map(str::to_owned).collect::<Vec<_>>()).collect();
    // `decrypt` needs a file from a partner's metadata, which the tests of transforms have.
    let is_run = |line: &&String| line.starts_with("cdnilog ") && !line.starts_with("cdnilog decrypt");
    let commands: Vec<&String> = commands.iter().filter(is_run).collect();
    commands.iter().for_each(|command| site.shell(&format!("PATH='{folder}':$PATH; {command}")));
    assert!(commands.len() > 12);
}

#[test]
fn the_readmes_first_steps_bill_a_log() {
    let (site, port) = (Site::new(""), free_port());
    site.write("logs/access.log", lines(0..10));
    let (_, script) = examples("sh").into_iter().find(|(_, script)| script.contains("init edge > edge.yaml")).unwrap();
    let mut daemons = Vec::new();
    for line in script.lines().map(|line| line.split('#').next().unwrap().trim().strip_prefix("cdnilog ").unwrap()) {
        match (line.split_once(" > "), line.strip_prefix("run -c ").and_then(|rest| rest.strip_suffix(" &"))) {
            (Some((command, file)), _) => site.write(
                file,
                site.exits(0, command).0.replace("/var/log/nginx", "logs").replace("8443", &port.to_string()),
            ),
            (_, Some(config)) => daemons.push(site.start(config)),
            _ => drop(site.exits(0, line)),
        }
    }
    assert_eq!(site.totals(), (10, 45));
}

#[test]
fn the_manual_names_every_key_and_command_and_its_links_and_schema_are_current() {
    let (site, pages) = (Site::new(""), pages());
    let schema = site.json("schema");
    let published = std::fs::read_to_string(format!("{ROOT}/docs/config.schema.json")).unwrap();
    assert!(
        serde_json::from_str::<Value>(&published).unwrap() == schema,
        "run `cdnilog schema > docs/config.schema.json`"
    );
    let text: String = pages.iter().map(|(_, text)| text.as_str()).collect();
    let code = text.split('`').skip(1).step_by(2);
    let words: std::collections::HashSet<&str> =
        code.flat_map(|code| code.split(|c: char| !c.is_alphanumeric() && c != '-')).collect();
    let objects = schema["definitions"].as_object().unwrap().values().chain([&schema]);
    let keys =
        objects.filter_map(|object| object["properties"].as_object()).flat_map(|keys| keys.keys().map(String::as_str));
    let help = site.exits(0, "help").0;
    let lacking: Vec<&str> = keys.chain(commands_in(&help)).filter(|name| !words.contains(name)).collect();
    assert!(lacking.is_empty(), "{lacking:?}");
    for (page, text) in &pages {
        for link in text.split("](").skip(1).map(|rest| rest.split([')', '#']).next().unwrap()) {
            assert!(link.is_empty() || std::path::Path::new(page).with_file_name(link).exists(), "{page}: {link}");
        }
    }
}

#[test]
fn each_command_has_a_group_a_man_page_completions_and_an_example_in_its_own_help() {
    let site = Site::new("");
    let help = site.exits(0, "--help").0;
    let completions = site.exits(0, "completions fish").0;
    site.exits(0, "man pages");
    let listed = commands_in(&help);
    for command in &listed {
        let example = format!("cdnilog {command}");
        let own = site.exits(0, &format!("{command} --help")).0;
        assert!(own.split_once("\nExample").is_some_and(|(_, examples)| examples.contains(&example)), "{own}");
        assert!(help.contains(&example), "{command}");
        assert!(site.read(format!("pages/cdnilog-{command}.1")).replace("\\-", "-").contains(&format!("  {example}")));
        assert!(completions.contains(&format!("-a \"{command}\"")), "{command}");
    }
    // The man page's list comes from the parser, and not from the groups.
    let page = site.read("pages/cdnilog.1");
    assert_eq!(
        page.lines().filter(|line| line.starts_with("cdnilog\\-") && line.ends_with("(1)")).count(),
        listed.len()
    );
    assert!(
        site.exits(0, "quarantine retry --help").0.ends_with("Example:\n  cdnilog quarantine retry -c edge.yaml\n")
    );
}

#[test]
fn the_manual_names_every_key_of_the_json_output() {
    let (site, page) = (Site::new(EDGE), std::fs::read_to_string(format!("{ROOT}/docs/reference/output.md")).unwrap());
    site.add_collector("");
    site.write("logs/access.log", lines(0..3));
    site.once();
    site.write("out/junk", "junk");
    site.exits(1, "run -c collector.yaml --once");
    let commands = [
        "status -c edge.yaml --json",
        "status -c collector.yaml --json",
        "audit -c collector.yaml --json",
        "report -c collector.yaml --json",
        "statement -c edge.yaml --partner one --from 2026-03 --to 2026-04",
        "verify --json out/junk",
        "doctor -c edge.yaml --json",
        "quarantine list -c collector.yaml --json",
    ];
    for command in commands {
        let whole: Value = serde_json::from_slice(&site.command(command).output().unwrap().stdout).unwrap();
        let items = ["inputs", "destinations", "sources", "streams"].map(|list| &whole[list][0]);
        for key in items.into_iter().chain([&whole]).filter_map(Value::as_object).flat_map(|object| object.keys()) {
            assert!(page.contains(&format!("`{key}`")), "{command}: {key}");
        }
    }
}
