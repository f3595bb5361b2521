//! `fetch`: the paying client of conditional access.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::Args;
use url::Url;

use super::call::Outcome;
use super::output::{print, print_json};
use super::query::Range;
use crate::base::text::without_bom;
use crate::config::written::{Connect, Tls};
use crate::gateway::client::{Client, Limits, Record, shown};
use crate::gateway::plan::is_loopback;
use crate::gateway::pricing::Unit;
use crate::sys::environment;
use crate::sys::error::WrongCall;

#[derive(Args)]
#[command(mut_arg("from", |from| from.requires("record").conflicts_with("urls")))]
#[command(mut_arg("to", |to| to.requires("record").conflicts_with("urls")))]
pub struct Options {
    /// What to fetch
    #[arg(value_name = "URL", required_unless_present = "record")]
    urls: Vec<String>,
    /// The most to pay for one URL, such as 0.03
    #[arg(long, value_name = "AMOUNT", required_unless_present = "record")]
    max_price: Option<String>,
    /// The currency of the amounts, such as USD. A quote in any other is refused
    #[arg(long, value_name = "CODE", required_unless_present = "record")]
    currency: Option<String>,
    /// The most to be charged in all, counting every earlier run with this state folder
    #[arg(long, value_name = "AMOUNT")]
    budget: Option<String>,
    /// A file with the bearer token, which every URL is sent
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The authorities that sign the origin's certificate, in PEM [default: the system's]
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Where the record of charges and the cached copies are kept
    #[arg(long, value_name = "DIR", default_value = "fetch-state")]
    state_dir: PathBuf,
    /// Where the contents go, one after another [default: standard output]
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,
    /// Fetch nothing, and print what has been charged and used
    #[arg(long, conflicts_with_all = ["urls", "max_price", "currency", "budget", "token_file", "ca", "output"])]
    record: bool,
    #[command(flatten)]
    range: Range,
    /// Print the record as JSON
    #[arg(long, requires = "record", conflicts_with = "urls")]
    json: bool,
}

fn read_token(path: &Path) -> anyhow::Result<String> {
    let bytes = environment::read_document(path)?;
    let token = without_bom(&bytes).trim_ascii();
    if token.is_empty() || !token.iter().all(u8::is_ascii_graphic) {
        let message =
            format!("{} is not a token, which is one word of ASCII; save just that, as UTF-8", path.display());
        return Err(WrongCall(message).into());
    }
    Ok(String::from_utf8_lossy(token).into_owned())
}

/// It is opened before anything is paid for, and emptied only when there is something to put in it.
struct Output<'p> {
    file: Option<(File, &'p Path)>,
    has_begun: bool,
}

impl Output<'_> {
    fn open(path: Option<&Path>) -> anyhow::Result<Output<'_>> {
        let Some(path) = path.filter(|&path| path != "-") else { return Ok(Output { file: None, has_begun: false }) };
        let existing = OpenOptions::new().write(true).open(path);
        let file = match existing {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                File::create_new(path).and_then(|file| std::fs::remove_file(path).map(|()| file))
            }
            other => other,
        };
        let file = file.map_err(|error| WrongCall(format!("cannot write {}: {error}", path.display())))?;
        Ok(Output { file: Some((file, path)), has_begun: false })
    }

    fn add(&mut self, mut content: File) -> anyhow::Result<()> {
        let Some((file, path)) = &mut self.file else {
            let mut out = io::stdout().lock();
            return Ok(io::copy(&mut content, &mut out).and_then(|_| out.flush())?);
        };
        let cannot_write = || format!("cannot write {}", path.display());
        if !std::mem::replace(&mut self.has_begun, true) {
            *file = File::create(&path).with_context(cannot_write)?;
        }
        io::copy(&mut content, file).map(drop).with_context(cannot_write)
    }
}

impl Options {
    fn url(&self, text: &str) -> Result<Url, WrongCall> {
        let is_plain = |url: &Url| {
            matches!(url.scheme(), "http" | "https") && url.username().is_empty() && url.password().is_none()
        };
        let mut url = Url::parse(text).ok().filter(is_plain).ok_or_else(|| {
            WrongCall("a URL begins with http:// or https://, and has no user; put a token in --token-file".to_owned())
        })?;
        if self.token_file.is_some() && url.scheme() == "http" && !is_loopback(&url) {
            return Err(WrongCall(format!("{} would be sent the token unencrypted; use https", shown(&url))));
        }
        url.set_fragment(None);
        Ok(url)
    }

    fn limits(&self) -> Result<Limits, WrongCall> {
        let amount = |flag: &str, text: &str| {
            Unit::Request.read(text.trim()).map_err(|error| WrongCall(format!("{flag}: {error}")))
        };
        let currency = self.currency.as_deref().unwrap_or_default().trim().to_ascii_uppercase();
        if currency.len() != 3 || !currency.bytes().all(|byte| byte.is_ascii_alphabetic()) {
            return Err(WrongCall("--currency is three letters of ISO 4217; write it like USD".to_owned()));
        }
        let max_price = amount("--max-price", self.max_price.as_deref().unwrap_or_default())?;
        let budget = self.budget.as_deref().map(|budget| amount("--budget", budget)).transpose()?;
        Ok(Limits { currency, max_price, budget })
    }

    fn print_record(&self) -> Outcome {
        let record = Record::read(&self.state_dir, self.range.period()?)?.ok_or_else(|| {
            WrongCall(format!(
                "nothing has been fetched with {}; name the folder with --state-dir",
                self.state_dir.display()
            ))
        })?;
        if self.json {
            print_json(&record)?
        } else {
            print(&record.to_table())?
        }
        Ok(true)
    }

    pub fn run(self) -> Outcome {
        if self.record {
            return self.print_record();
        }
        let urls: Vec<Url> = self.urls.iter().map(|text| self.url(text)).collect::<Result<_, _>>()?;
        let limits = self.limits()?;
        let token = self.token_file.as_deref().map(read_token).transpose()?;
        let mut output = Output::open(self.output.as_deref())?;
        let connect = Connect { tls: Some(Tls { ca: self.ca.clone(), ..Tls::default() }), ..Connect::default() };
        let client = Client::open(&self.state_dir, limits, token.as_deref(), &connect)?;
        client.tidy_copies()?;
        let mut has_all = true;
        let written = urls.iter().try_for_each(|url| match client.fetch(url) {
            Ok(content) => output.add(content),
            Err(error) => {
                tracing::error!("{error}");
                has_all = false;
                Ok(())
            }
        });
        // The uses so far are owed even if the output has failed.
        let has_reported = client.report(urls.iter().map(Url::origin).collect())?;
        written.map(|()| has_all && has_reported)
    }
}
