//! `--help`: the commands grouped by job, and the examples of each.

use clap::Command;
use clap::builder::StyledStr;

/// Each job, and the examples of its commands, without the program's name. A command is listed where its examples are.
pub(super) const GROUPS: [(&str, &[&str]); 10] = [
    (
        "Get started",
        &[
            "demo --keep-running",
            "init edge > edge.yaml",
            "init collector > collector.yaml",
            "init gateway > gateway.yaml",
            "init certs --edge edge1.dcdn.example",
            "check -c edge.yaml --connect",
        ],
    ),
    (
        "Run an edge or a collector",
        &[
            "run -c edge.yaml",
            "status -c edge.yaml",
            "reload -c edge.yaml",
            "drain -c edge.yaml --timeout 5m",
            "retire -c collector.yaml edge3 --reason 'rack returned'",
        ],
    ),
    (
        "See what was served",
        &[
            "report -c collector.yaml --from last-month --to this-month --by host",
            "query -c collector.yaml --from -15m --where 'sc_status >= 500'",
            "originals -c collector.yaml --source dcdn1",
        ],
    ),
    (
        "Close a period and bill it",
        &[
            "audit -c collector.yaml --from 2026-03 --to 2026-04",
            "accept -c collector.yaml 84dddc4fe2 --reason 'a deploy message, not a request'",
            "statement -c edge.yaml --partner ucdn1 --from 2026-03 --to 2026-04 > ours.json",
            "merge edge1.json edge2.json > ours.json",
            "compare ours.json theirs.json",
            "invoice -c edge.yaml --partner ucdn1 --from 2026-03 --to 2026-04 --rates rates.yaml",
        ],
    ),
    (
        "Mend what went wrong",
        &[
            "quarantine list -c edge.yaml",
            "quarantine retry -c edge.yaml",
            "resend -c edge.yaml --partner ucdn1 --from 2026-03-15 --to 2026-03-16",
            "backfill -c edge.yaml --partner ucdn1 archive/access.log.1.gz",
            "abandon -c edge.yaml --partner ucdn1",
            "doctor -c edge.yaml",
        ],
    ),
    (
        "Look after a collector's store",
        &[
            "erase -c collector.yaml --where \"c_ip = '192.0.2.77'\" --dry-run",
            "compact -c collector.yaml",
            "move-store -c collector.yaml",
        ],
    ),
    (
        "Work with single files",
        &[
            "convert access.log.gz --to json_v1 -o out.json",
            "verify --strict out.json",
            "cat out.json",
            "decrypt --key-file partner.key out.json",
        ],
    ),
    (
        "Agree with a partner on what is sent",
        &[
            "capabilities -c edge.yaml --partner ucdn1",
            "metadata init -c collector.yaml > logging.json",
            "metadata check logging.json --capabilities theirs.json",
            "sshd-config -c edge.yaml",
        ],
    ),
    (
        "Charge for content, or pay for it",
        &[
            "gateway -c gateway.yaml",
            "fetch https://news.example/a --max-price 0.03 --currency USD --token-file crawler.token",
        ],
    ),
    (
        "Install",
        &["completions bash > /etc/bash_completion.d/cdnilog", "man /usr/local/share/man/man1", "schema > schema.json"],
    ),
];

/// The width of the column of commands' names.
const NAME_WIDTH: usize = 14;

pub(super) fn with_groups_and_examples(program: Command) -> Command {
    let groups = groups(&program);
    let header = *program.get_styles().get_header();
    let template = format!(
        "{{about-with-newline}}\n{{usage-heading}} {{usage}}\n\n{groups}{header}Options:{header:#}\n{{options}}\n\n\
         `cdnilog help COMMAND` shows a command's options.\n"
    );
    program.help_template(template).mut_subcommands(|command| with_examples(command, ""))
}

fn groups(program: &Command) -> String {
    let header = program.get_styles().get_header();
    let literal = program.get_styles().get_literal();
    let mut text = String::new();
    for (job, examples) in GROUPS {
        text += &format!("{header}{job}:{header:#}\n");
        for of_one in examples.chunk_by(|one, next| command_of(one) == command_of(next)) {
            let name = command_of(of_one[0]);
            let about = program.find_subcommand(name).and_then(Command::get_about);
            let about = about.map(StyledStr::to_string).unwrap_or_default();
            text += &format!("  {literal}{name:NAME_WIDTH$}{literal:#}{about}\n");
            for example in of_one {
                text += &format!("  {:NAME_WIDTH$}  $ cdnilog {example}\n", "");
            }
        }
        text.push('\n');
    }
    text
}

pub(super) fn command_of(example: &str) -> &str {
    example.split(' ').next().unwrap_or(example)
}

/// `parents` are the words between the program's name and the command's, each with a space after it.
fn with_examples(command: Command, parents: &str) -> Command {
    let words = format!("{parents}{} ", command.get_name());
    let all = GROUPS.iter().flat_map(|(_, examples)| *examples);
    let own = all.filter(|example| format!("{example} ").starts_with(&words));
    let lines: Vec<String> = own.map(|example| format!("  cdnilog {example}")).collect();
    let heading = if lines.len() == 1 { "Example" } else { "Examples" };
    let header = *command.get_styles().get_header();
    let text = format!("{header}{heading}:{header:#}\n{}", lines.join("\n"));
    command.after_help(text).mut_subcommands(|inner| with_examples(inner, &words))
}
