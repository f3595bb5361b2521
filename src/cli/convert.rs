//! `convert`: access logs or containers in, one container out, through the daemon's own hot loop.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use clap::Args;
use serde_json::{Map, Value, json};

use super::call::Outcome;
use super::files::{self, Reading};
use super::output::progress_bar;
use crate::base::quantity::{agreeing, counted};
use crate::config::plan::{Conversion, Plan};
use crate::edge::batch::{Batch, Counts, Recipients, Worker};
use crate::edge::tail;
use crate::format::access_log::{self, Caveat, Hop, Kind, Line, Parser, take_lines};
use crate::format::compression;
use crate::format::container::{self, Container, Description, Envelope, Extent, Hints, Writer};
use crate::format::document::Document;
use crate::state::ledger::{Body, Part};
use crate::state::spool;
use crate::sys::clock;
use crate::sys::environment::{self, Machine, Reach};
use crate::sys::error::WrongCall;
use crate::sys::random;

const CHUNK: usize = 256 << 10;
/// How many rejected lines are shown one by one.
const SHOWN: u64 = 10;

#[derive(Args)]
pub struct Options {
    /// Access logs or containers, plain or compressed [default: standard input]
    #[arg(value_name = "FILE", default_value = "-", hide_default_value = true)]
    files: Vec<PathBuf>,
    #[arg(long, value_name = "FORMAT", default_value = "auto", help = format!("{}, a container or a record type", Kind::names().join(", ")))]
    from: String,
    /// The format line from the server's config
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    log_format: Option<String>,
    /// What a variable, column or JSON key means, such as sc-total-bytes=response.size
    #[arg(long, value_name = "FIELD=NAME")]
    map: Vec<String>,
    /// The host of lines that have none
    #[arg(long, value_name = "HOST")]
    default_host: Option<String>,
    /// The zone of times that name none [default: the system's]
    #[arg(long, value_name = "ZONE")]
    time_zone: Option<String>,
    /// Use the body's size as the total, where a log has only that
    #[arg(long)]
    body_size_as_total: bool,
    /// Also write these requests that no client made: shield, subrequest or internal
    #[arg(long, value_name = "HOP", value_delimiter = ',')]
    include_hops: Vec<Hop>,
    /// cdni_v1, json_v1, linefeed_v1, carriage_return_v1, protobuf_v1 or tar_v1 [default: cdni_v1, or what suits the record type]
    #[arg(long, value_name = "CONTAINER")]
    to: Option<Container>,
    /// The record type to write [default: what suits the container]
    #[arg(long, value_name = "TYPE")]
    record_type: Option<String>,
    /// The RFC 7937 fields beyond the mandatory ones, or `all`
    #[arg(long, value_name = "FIELD", value_delimiter = ',')]
    fields: Vec<String>,
    /// Headers to add, such as cs-hdr-Range
    #[arg(long, value_name = "FIELD", value_delimiter = ',')]
    include_headers: Vec<String>,
    /// 26 leaves s-upstream-status out of Extended records in CSV or whitespace [default: 27]
    #[arg(long, value_name = "COUNT")]
    extended_columns: Option<u8>,
    /// Decode %XX in whitespace files that have no sidecar, as version 0.1 wrote them
    #[arg(long)]
    percent_escapes: bool,
    /// A YAML or JSON array of MI.LoggingTransforms
    #[arg(long, value_name = "FILE")]
    transforms: Option<PathBuf>,
    /// A config, for its node, shortname and custom record types
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where to write; a name that ends in .gz is compressed [default: standard output]
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,
    /// Also write OUT.metadata.json
    #[arg(long, requires = "output")]
    sidecar: bool,
}

/// An object of the members that have a value.
fn object<const N: usize>(members: [(&str, Value); N]) -> Value {
    members
        .into_iter()
        .filter(|(_, value)| !value.is_null() && *value != json!([]))
        .map(|(key, value)| (key.to_owned(), value))
        .collect()
}

/// Takes batches to a body.
struct Run<'r> {
    plan: Arc<Plan>,
    worker: Worker,
    batch: Batch,
    body: &'r mut dyn Write,
    length: u64,
    extent: Extent,
    counts: Counts,
    /// Those that have been given.
    caveats: Vec<Caveat>,
    is_fine: bool,
}

impl Run<'_> {
    fn drain(&mut self) -> io::Result<()> {
        if let Some(output) = self.batch.outputs.first() {
            output.records.iter().for_each(|&(_, billed)| self.extent.add(billed));
            self.length += output.data.len() as u64;
            self.body.write_all(&output.data)?;
        }
        self.counts.add(self.batch.counts);
        self.batch.clear();
        Ok(())
    }

    fn read_container(&mut self, path: &Path, file: File, hints: &Hints) -> anyhow::Result<()> {
        let mut bad_values = 0;
        let is_fine = files::read_verified(path, file, hints, &mut |row| {
            bad_values += row.to_record(&mut self.worker.record).values;
            self.worker.route(Recipients::ALL, &mut self.batch);
            if self.batch.counts.lines >= 1000 { self.drain() } else { Ok(()) }
        })?;
        if bad_values > 0 {
            tracing::warn!("{}: {} could not be read, and became null", path.display(), counted(bad_values, "value"));
        }
        self.is_fine &= is_fine;
        Ok(self.drain()?)
    }

    /// Some logs have as many columns as a record type has fields, and would pass for a container.
    fn begins_with_request(&mut self, head: &[u8]) -> bool {
        let first = head.split(|byte| matches!(byte, b'\n' | b'\r')).next().unwrap_or_default();
        let mut parser = Parser::new(Arc::clone(&self.plan.inputs[0].format), Default::default());
        parser.parse(first, &mut self.worker.record) == Line::Request
    }

    fn read_log(&mut self, path: &Path, input: impl Read) -> anyhow::Result<()> {
        let plan = Arc::clone(&self.plan);
        let mut parser = Parser::new(Arc::clone(&plan.inputs[0].format), Default::default());
        let mut input = BufReader::with_capacity(CHUNK, input);
        let mut text = Vec::new();
        let mut lines_before = 0;
        let before = self.counts;
        let mut sizeless = 0;
        loop {
            text.clear();
            let read = take_lines(&mut input, &mut text);
            if read.is_err() {
                text.truncate(memchr::memrchr(b'\n', &text).map_or(0, |at| at + 1));
            }
            self.worker.lines(&plan.inputs[0], &mut parser, &text, Recipients::ALL, &mut self.batch);
            sizeless += self.batch.sizeless;
            for rejection in self.batch.rejections.iter().take(SHOWN.saturating_sub(self.counts.rejected) as usize) {
                tracing::error!("{}:{}: {}", path.display(), lines_before + rejection.index + 1, rejection.reason);
            }
            lines_before += self.batch.line_count;
            self.drain()?;
            if let Err(error) = &read {
                tracing::error!("cannot read all of {}: {error}", path.display());
                self.is_fine = false;
            }
            if read.is_err() || text.is_empty() {
                self.end_log(path, &parser, before, sizeless);
                return Ok(());
            }
        }
    }

    /// Says what would make a bill from this log wrong. `before` is what had been counted at its start.
    fn end_log(&mut self, path: &Path, parser: &Parser, before: Counts, sizeless: u64) {
        let path = path.display();
        for caveat in parser.caveats() {
            if !caveat.is_about_the_server() && !self.caveats.contains(&caveat) {
                tracing::warn!("{path}: {caveat}");
                self.caveats.push(caveat);
            }
        }
        if sizeless > 0 {
            tracing::warn!(
                "{path}: {} no size, which is billed as 0 bytes; log the size, or name it with --map",
                agreeing(sizeless, "request has", "requests have")
            );
        }
        for ((hop, count), (_, earlier)) in self.counts.hops.named().into_iter().zip(before.hops.named()) {
            if count > earlier {
                tracing::warn!(
                    "{path}: left out {} that no client made; --include-hops {hop} writes such requests",
                    counted(count - earlier, &format!("{hop} request"))
                );
            }
        }
        if parser.state().is_inside_line() {
            tracing::error!(
                "{path}: it ends inside a line that the container runtime split, and that line is not counted"
            );
            self.is_fine = false;
        }
    }
}

impl Options {
    fn plan(&self, kind: Option<Kind>) -> anyhow::Result<Plan> {
        let pair = |pair: &String| {
            pair.split_once('=')
                .map(|(field, name)| (field.to_owned(), json!(name)))
                .ok_or_else(|| WrongCall(format!("--map {pair} is not FIELD=NAME")))
        };
        let map: Map<String, Value> = self.map.iter().map(pair).collect::<Result<_, _>>()?;
        let config =
            self.config.as_deref().map(environment::load).transpose()?.map(|loaded| loaded.config).unwrap_or_default();
        if !config.transforms.is_null() && self.transforms.is_none() {
            tracing::warn!(
                "the config's `transforms` are for its partners, and are not applied here; use --transforms"
            );
        }
        let is_compressed =
            self.output.as_ref().is_some_and(|path| path.extension().is_some_and(|extension| extension == "gz"));
        let read = |path: &PathBuf| {
            Document::parse(&path.display().to_string(), &environment::read_document(path)?)
                .map(|document| (document, environment::folder_of(path)))
        };
        let conversion = Conversion {
            input: object([
                ("name", json!("convert")),
                ("paths", json!("-")),
                ("format", json!(kind.map(Kind::name))),
                ("log-format", json!(self.log_format)),
                ("fields", json!(map)),
                ("default-host", json!(self.default_host)),
                ("time-zone", json!(self.time_zone)),
                ("body-size-as-total", json!(self.body_size_as_total)),
                ("include-hops", json!(self.include_hops)),
            ]),
            output: object([
                ("record-type", json!(self.record_type)),
                ("fields", json!(self.fields)),
                ("include-headers", json!(self.include_headers)),
                ("extended-columns", json!(self.extended_columns)),
                (
                    "container-metadata",
                    object([
                        ("container-type", json!(self.to)),
                        ("compression", json!(is_compressed.then_some("gzip"))),
                    ]),
                ),
            ]),
            settings: object([
                ("node", json!(config.node)),
                ("shortname", json!(config.shortname)),
                ("record-types", json!(config.record_types)),
            ]),
            transforms: self.transforms.as_ref().map(read).transpose()?,
        };
        Ok(Plan::for_conversion(conversion, &Machine { state_dir: PathBuf::new(), reach: Reach::Stateless })?)
    }

    /// The format of access logs, or else what is known of containers.
    fn source(&self) -> anyhow::Result<(Option<Kind>, Hints)> {
        let mut hints =
            Reading { config: self.config.clone(), percent_escapes: self.percent_escapes, ..Reading::default() }
                .hints()?;
        let kind = self.from.parse::<Kind>();
        if let Ok(container) = self.from.parse() {
            hints.description.container_type = Some(container);
        } else if crate::format::codec::RecordType::named(&self.from, &hints.customs).is_ok() {
            hints.description.record_type = Some(self.from.clone());
        } else {
            return Ok((Some(kind.map_err(WrongCall::of)?), hints));
        }
        Ok((None, hints))
    }

    /// The first of the flags that is given, of those that say how to read an access log.
    fn flag_for_logs(&self) -> Option<&'static str> {
        let flags = [
            ("--log-format", self.log_format.is_some()),
            ("--map", !self.map.is_empty()),
            ("--default-host", self.default_host.is_some()),
            ("--time-zone", self.time_zone.is_some()),
            ("--body-size-as-total", self.body_size_as_total),
            ("--include-hops", !self.include_hops.is_empty()),
        ];
        flags.into_iter().find_map(|(flag, is_given)| is_given.then_some(flag))
    }

    fn read_all(&self, kind: Option<Kind>, hints: &Hints, run: &mut Run) -> anyhow::Result<()> {
        let length: Option<u64> = self
            .files
            .iter()
            .map(|path| path.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len()))
            .sum();
        let bar = progress_bar(
            length,
            if length.is_some() {
                "{wide_bar} {decimal_bytes} of {decimal_total_bytes}"
            } else {
                "{spinner} {decimal_bytes}"
            },
        );
        for path in &self.files {
            let mut file = files::open(path)?;
            let mut stored = Vec::new();
            Read::by_ref(&mut file)
                .take(16 << 10)
                .read_to_end(&mut stored)
                .with_context(|| format!("cannot read {}", path.display()))?;
            let mut head = Vec::new();
            // The compressed start is cut short, and what it gives before that is enough to look at.
            _ = compression::decoder(&stored, &stored[..])
                .and_then(|decoder| decoder.take(4096).read_to_end(&mut head));
            let may_be_container = kind == Some(Kind::Auto) && self.log_format.is_none() && self.map.is_empty();
            if kind.is_none()
                || may_be_container
                    && (files::sidecar_of(path).exists()
                        || container::is_container(&head) && !run.begins_with_request(&head))
            {
                if let Some(flag) = self.flag_for_logs() {
                    tracing::warn!("{}: {flag} has no effect, since this is no access log", path.display());
                }
                run.read_container(path, files::rewindable(file, &stored)?, hints)?;
            } else {
                let input = compression::decoder(&stored, bar.wrap_read(stored.chain(file)))
                    .with_context(|| format!("cannot read {}", path.display()))?;
                run.read_log(path, access_log::as_lines(input))?;
            }
        }
        Ok(())
    }

    fn create_output(&self) -> anyhow::Result<Box<dyn Write>> {
        let Some(path) = self.output.as_ref().filter(|&path| path != Path::new("-")) else {
            return Ok(Box::new(BufWriter::with_capacity(CHUNK, io::stdout().lock())));
        };
        let identity = |path: &PathBuf| path.metadata().ok().map(|metadata| tail::stamp_of(&metadata).inode);
        if identity(path).is_some() && self.files.iter().any(|input| identity(input) == identity(path)) {
            return Err(WrongCall(format!("{} is both read and written; choose another output", path.display())).into());
        }
        Ok(Box::new(
            File::create(path).map_err(|error| WrongCall(format!("cannot create {}: {error}", path.display())))?,
        ))
    }

    pub fn run(self) -> Outcome {
        if self.sidecar && self.output.as_deref() == Some(Path::new("-")) {
            return Err(WrongCall("--sidecar needs a file to stand beside; give -o its name".to_owned()).into());
        }
        let (kind, hints) = self.source()?;
        let plan = Arc::new(self.plan(kind)?);
        plan.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        self.files.iter().filter(|path| !path.exists()).try_for_each(|path| files::open(path).map(drop))?;
        let packaging = &plan.destinations[0].packaging;
        let mut description = Description {
            id: Some(random::new_id()?),
            container_type: Some(packaging.container()),
            ..packaging.envelope.description.clone()
        };
        let fill = |body: &mut dyn Write| {
            let worker = Worker::new(Arc::clone(&plan), random::nonces()?);
            let mut run = Run {
                plan: Arc::clone(&plan),
                worker,
                batch: Batch::default(),
                body,
                length: 0,
                extent: Extent::default(),
                counts: Counts::default(),
                caveats: Vec::new(),
                is_fine: true,
            };
            self.read_all(kind, &hints, &mut run)?;
            anyhow::Ok((
                Part { opened: clock::now(), length: run.length, extent: run.extent, ..Part::default() },
                run.counts,
                run.is_fine,
            ))
        };
        let mut out = self.create_output()?;
        let (part, counts, is_fine, sha256) = if packaging.is_compressed {
            // An archive's header needs its member's size first.
            let mut body = tempfile::tempfile().context("cannot make a temporary file")?;
            let (part, counts, is_fine) = fill(&mut body)?;
            body.rewind()?;
            description.extent = Some(part.extent);
            let whole = Body { opened: part.opened, length: part.length, parts: vec![part.clone()], ..Body::default() };
            (part, counts, is_fine, spool::write_file(&mut out, packaging, &description, &whole, body)?.0)
        } else {
            let mut writer =
                Writer::begin(&mut out, &Envelope { description: description.clone(), ..packaging.envelope.clone() })?;
            let (part, counts, is_fine) = fill(&mut writer)?;
            let sha256 = writer.finish(Some(part.extent))?.sha256();
            (part, counts, is_fine, sha256)
        };
        out.flush()?;
        if let Some(path) = self.output.as_deref().filter(|_| self.sidecar).map(files::sidecar_of) {
            let sidecar = Description { extent: Some(part.extent), sha256: Some(sha256), ..description }.to_json();
            std::fs::write(&path, sidecar).with_context(|| format!("cannot write {}", path.display()))?;
        }
        if counts.rejected > 0 {
            let advice = if counts.records == 0 {
                "; name the server with --from, and paste its format with --log-format"
            } else {
                ""
            };
            tracing::error!(
                "{} rejected, and {} written{advice}",
                agreeing(counts.rejected, "line was", "lines were"),
                agreeing(counts.records, "was", "were")
            );
        }
        Ok(is_fine && counts.rejected == 0)
    }
}
