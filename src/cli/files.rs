//! The commands that read containers: `cat` and `decrypt`, and what `verify` and `convert` share with them.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::Args;
use strum::VariantArray;

use super::call::Outcome;
use super::stored;
use crate::base::quantity::counted;
use crate::base::spelling;
use crate::format::codec::{Custom, Row};
use crate::format::container::{self, Description, Hints, SIDECAR_SUFFIX, Summary};
use crate::format::transform::{Algorithm, Cipher};
use crate::sys::environment;
use crate::sys::error::WrongCall;
use crate::transport;

/// What is known of records that do not say what they are.
#[derive(Args, Default)]
pub struct Reading {
    /// The record type of files that have no sidecar, where their field count does not tell
    #[arg(long, value_name = "TYPE")]
    pub record_type: Option<String>,
    /// The headers that were added to that record type
    #[arg(long, value_name = "FIELD", value_delimiter = ',', requires = "record_type")]
    pub include_headers: Vec<String>,
    /// Decode %XX in whitespace files that have no sidecar, as version 0.1 wrote them
    #[arg(long)]
    pub percent_escapes: bool,
    /// A config, for its custom record types
    #[arg(short, long, value_name = "FILE")]
    pub config: Option<PathBuf>,
}

impl Reading {
    pub fn customs(&self) -> anyhow::Result<Vec<Custom>> {
        Ok(self
            .config
            .as_deref()
            .map(environment::load)
            .transpose()?
            .map(|loaded| loaded.config.record_types)
            .unwrap_or_default())
    }

    pub fn hints(&self) -> anyhow::Result<Hints> {
        let description = Description {
            record_type: self.record_type.clone(),
            include_headers: self.include_headers.clone(),
            percent_escapes: self.percent_escapes.then_some(true),
            ..Description::default()
        };
        let hints = Hints { description, customs: self.customs()? };
        hints.description.resolve(&hints.customs).map_err(WrongCall::of)?;
        Ok(hints)
    }
}

/// Opens a file, or standard input for `-`.
pub fn open(path: &Path) -> Result<File, WrongCall> {
    let opened = if path == Path::new("-") {
        std::os::fd::AsFd::as_fd(&io::stdin()).try_clone_to_owned().map(File::from)
    } else {
        File::open(path)
    };
    let checked = opened
        .and_then(|file| if file.metadata()?.is_dir() { Err(io::ErrorKind::IsADirectory.into()) } else { Ok(file) });
    checked.map_err(|error| WrongCall(format!("cannot read {}: {error}", path.display())))
}

pub fn sidecar_of(path: &Path) -> PathBuf {
    PathBuf::from(container::sidecar_name(&path.to_string_lossy()))
}

/// The hints, with what a sidecar beside the file says.
pub fn with_sidecar(path: &Path, hints: &Hints) -> Result<Hints, container::Error> {
    let sidecar = sidecar_of(path);
    let Ok(text) = environment::read_document(&sidecar) else { return Ok(hints.clone()) };
    let description = Description::from_json(&text)
        .map_err(|reason| container::Error::Invalid(format!("its sidecar {}: {reason}", sidecar.display())))?;
    Ok(Hints { description: description.or(&hints.description), customs: hints.customs.clone() })
}

/// Shows a container's records to `visit`, once the whole of it has been verified. Returns whether nothing was wrong.
pub fn read_verified(
    path: &Path,
    mut input: impl Read + Seek,
    hints: &Hints,
    visit: &mut dyn FnMut(&Row) -> io::Result<()>,
) -> Outcome {
    let mut summary = Summary::default();
    let read = with_sidecar(path, hints).and_then(|hints| {
        container::read(&mut input, &hints, &mut summary, None)?;
        input.rewind().map_err(container::Error::Io)?;
        container::read(&mut input, &hints, &mut Summary::default(), Some(visit))
    });
    match read {
        Err(container::Error::Io(error)) => return Err(error).with_context(|| path.display().to_string()),
        Err(container::Error::Invalid(reason)) => tracing::error!("{}: {reason}", path.display()),
        Ok(()) => {
            summary.faults.iter().for_each(|fault| tracing::warn!("{}: {fault}", path.display()));
            summary.rejections.iter().for_each(|rejection| tracing::error!("{}: {rejection}", path.display()));
            return Ok(summary.rejected == 0);
        }
    }
    Ok(false)
}

/// A file that can be read twice: itself, or a copy of what `head` and the rest of a pipe hold.
pub fn rewindable(mut file: File, head: &[u8]) -> io::Result<File> {
    if file.metadata()?.is_file() {
        return file.rewind().map(|()| file);
    }
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut head.chain(file), &mut copy)?;
    copy.rewind().map(|()| copy)
}

/// The files that are logs. A sidecar, as `*` brings one along, is read with its file.
pub fn without_sidecars(files: &[PathBuf]) -> impl Iterator<Item = &PathBuf> {
    files.iter().filter(|path| {
        !path
            .to_string_lossy()
            .strip_suffix(SIDECAR_SUFFIX)
            .is_some_and(|described| files.iter().any(|file| file == Path::new(described)))
    })
}

#[derive(Args)]
pub struct Cat {
    /// Containers, plain or gzip, or the store's Parquet [default: standard input]
    #[arg(value_name = "FILE", default_value = "-", hide_default_value = true)]
    files: Vec<PathBuf>,
    #[command(flatten)]
    reading: Reading,
}

impl Cat {
    pub fn run(self) -> Outcome {
        self.print(|_, _| None)
    }

    fn print(&self, mut rewrite: impl FnMut(&str, &[u8]) -> Option<Vec<u8>>) -> Outcome {
        let hints = self.reading.hints()?;
        let mut is_fine = true;
        let mut out = BufWriter::with_capacity(128 << 10, io::stdout().lock());
        let mut line = Vec::new();
        for path in without_sidecars(&self.files) {
            let file = rewindable(open(path)?, &[])?;
            if stored::is_parquet(&file) {
                stored::print(path, file, &mut rewrite, &mut out)?;
                continue;
            }
            is_fine &= read_verified(path, file, &hints, &mut |row| {
                line.clear();
                row.push_json(&mut rewrite, &mut line);
                line.push(b'\n');
                out.write_all(&line)
            })?;
        }
        out.flush()?;
        Ok(is_fine)
    }
}

#[derive(Args)]
pub struct Decrypt {
    /// A file with the key: 32 bytes, raw or in hex or base64
    #[arg(long, value_name = "FILE", required_unless_present_any = ["key_env", "partner"])]
    key_file: Option<PathBuf>,
    /// An environment variable with the key
    #[arg(long, value_name = "NAME", conflicts_with = "key_file")]
    key_env: Option<String>,
    /// Use the key that this edge generated for a partner; needs --config
    #[arg(long, value_name = "NAME", requires = "config", conflicts_with_all = ["key_file", "key_env"])]
    partner: Option<String>,
    /// The algorithm [default: whichever fits]
    #[arg(long, value_name = "NAME")]
    algorithm: Option<String>,
    /// The fields that must decrypt [default: every field that does]
    #[arg(long, value_name = "FIELD", value_delimiter = ',')]
    fields: Vec<String>,
    /// Decrypt this one value, and read no file
    #[arg(long, value_name = "TEXT", conflicts_with_all = ["files", "fields", "record_type"])]
    value: Vec<String>,
    #[command(flatten)]
    cat: Cat,
}

impl Decrypt {
    fn key(&self) -> anyhow::Result<Vec<u8>> {
        use crate::format::metadata::Secret;
        if let (Some(partner), Some(config)) = (&self.partner, &self.cat.reading.config) {
            let loaded = environment::load(config)?;
            environment::compile(&loaded, environment::Reach::Describe, transport::ALL)?
                .partner(partner)
                .map_err(WrongCall::of)?;
            let machine = environment::Machine { state_dir: loaded.state_dir(), reach: environment::Reach::Online };
            return Ok(crate::config::plan::generated_encryption_key(&loaded, &machine, partner)?);
        }
        let secret = self
            .key_file
            .clone()
            .map(Secret::File)
            .or(self.key_env.clone().map(Secret::Env))
            .context("no key is named; add --key-file, --key-env or --partner")?;
        Ok(crate::sys::secrets::resolve(&secret, &Default::default()).map_err(WrongCall::of)?)
    }

    pub fn run(self) -> Outcome {
        let key = self.key()?;
        let algorithms = match &self.algorithm {
            Some(name) => vec![spelling::choose_variant("algorithm", name).map_err(WrongCall::of)?],
            None => Algorithm::VARIANTS.to_vec(),
        };
        let ciphers: Vec<Cipher> = algorithms
            .into_iter()
            .map(|algorithm| Cipher::new(algorithm, &key).map_err(WrongCall::of))
            .collect::<Result<_, _>>()?;
        let mut opened = 0;
        let mut failed = 0;
        let mut decrypt = |value: &[u8], must: bool| {
            let plain = ciphers.iter().find_map(|cipher| cipher.decrypt(value));
            *(if plain.is_some() { &mut opened } else { &mut failed }) += u64::from(plain.is_some() || must);
            plain
        };
        let mut is_fine = true;
        if self.value.is_empty() {
            let is_named = |name: &str| self.fields.iter().any(|field| field.eq_ignore_ascii_case(name));
            is_fine = self.cat.print(|name, value| {
                (self.fields.is_empty() || is_named(name))
                    .then(|| decrypt(value, is_named(name) && !value.is_empty()))?
            })?;
        }
        for plain in self.value.iter().filter_map(|value| decrypt(value.trim().as_bytes(), true)) {
            io::stdout().write_all(&[&plain[..], b"\n"].concat())?;
        }
        if failed > 0 || opened == 0 {
            tracing::error!(
                "{} did not decrypt; check the key",
                if opened == 0 { "the values".to_owned() } else { counted(failed, "value") }
            );
        }
        Ok(is_fine && failed == 0 && opened > 0)
    }
}
