//! `init`: a first config, and certificates for a first pairing.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use clap::Subcommand;
use rcgen::{
    BasicConstraints, Certificate, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose,
};

use super::call::Outcome;
use super::output::print;
use crate::base::time;
use crate::sys::clock;
use crate::sys::disk;
use crate::sys::error::WrongCall;
use crate::sys::random;

const EDGE: &str = include_str!("../../examples/edge.yaml");
const COLLECTOR: &str = include_str!("../../examples/collector.yaml");
const GATEWAY: &str = include_str!("../../examples/gateway.yaml");

#[derive(Subcommand)]
pub enum What {
    /// Print the config of a downstream CDN's edge
    Edge,
    /// Print the config of an upstream CDN's collector
    Collector,
    /// Print the config of a pricing and metering gateway
    Gateway,
    /// Make a CA, and certificates for an edge and a collector. What is there already is kept
    Certs {
        /// Where to put them
        #[arg(long, default_value = ".")]
        dir: PathBuf,
        /// The names and addresses that the collector reaches the edge by
        #[arg(long, value_name = "NAME", value_delimiter = ',', default_value = "localhost,127.0.0.1")]
        edge: Vec<String>,
        /// The name that the edge's `clients` lists
        #[arg(long, value_name = "NAME", default_value = "collector.ucdn.example")]
        collector: String,
        /// Only issue a certificate for one more edge, from the CA in the folder. Its files get the first name
        #[arg(long, value_name = "NAME", value_delimiter = ',', conflicts_with_all = ["edge", "collector"])]
        add_edge: Vec<String>,
    },
}

impl What {
    pub fn run(self) -> Outcome {
        match self {
            What::Edge => print(EDGE)?,
            What::Collector => print(COLLECTOR)?,
            What::Gateway => print(GATEWAY)?,
            What::Certs { dir, edge, collector, add_edge } => {
                let pairs = match add_edge.is_empty() {
                    true => make_certificates(&dir, edge, collector)?,
                    false => vec![add_certificate(&dir, add_edge)?],
                };
                for Pair { name, is_new } in &pairs {
                    let verb = if *is_new { "made" } else { "kept" };
                    tracing::info!("{verb} {}.{{pem,key}}", dir.join(name).display());
                }
                if pairs.iter().any(|pair| pair.name == "edge" && !pair.is_new) {
                    tracing::info!(
                        "a certificate that is kept has the names that it was made with; for others, move edge.pem and edge.key away, or use `--add-edge NAME` for one more edge"
                    );
                }
            }
        }
        Ok(true)
    }
}

/// A certificate and its key, as `NAME.pem` and `NAME.key`.
pub struct Pair {
    name: String,
    is_new: bool,
}

fn parameters(names: Vec<String>, common_name: &str, years: u32) -> Result<CertificateParams, WrongCall> {
    let mut parameters = CertificateParams::new(names)
        .map_err(|error| WrongCall(format!("`{common_name}` cannot be in a certificate: {error}")))?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    // A day early, for a machine whose clock is behind.
    let [year, month, day, ..] = time::civil(clock::now().0 - time::DAY_SECONDS * time::SECOND);
    parameters.not_before = rcgen::date_time_ymd(year as i32, month as u8, day as u8);
    parameters.not_after = rcgen::date_time_ymd((year + years) as i32, month as u8, day.min(28) as u8);
    Ok(parameters)
}

/// Makes a pair, unless either of its files is there.
fn make_pair(
    folder: &Path,
    name: &str,
    sign: impl Fn(&KeyPair) -> anyhow::Result<Certificate>,
) -> anyhow::Result<Pair> {
    let certificate_path = folder.join(format!("{name}.pem"));
    let key_path = folder.join(format!("{name}.key"));
    let is_new = !certificate_path.exists() && !key_path.exists();
    if is_new {
        let key = KeyPair::generate()?;
        let certificate = sign(&key)?;
        disk::write_private(&key_path, key.serialize_pem().as_bytes())?;
        let written = std::fs::write(&certificate_path, certificate.pem());
        written.with_context(|| format!("cannot write {}", certificate_path.display()))?;
    }
    Ok(Pair { name: name.to_owned(), is_new })
}

/// Makes a pair that the folder's CA signs.
fn issue(folder: &Path, name: &str, names: Vec<String>, purpose: ExtendedKeyUsagePurpose) -> anyhow::Result<Pair> {
    let read = |file: &str| {
        let path = folder.join(file);
        std::fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))
    };
    make_pair(folder, name, |key| {
        let mut leaf = parameters(names.clone(), names.first().map_or(name, String::as_str), 2)?;
        leaf.extended_key_usages = vec![purpose.clone()];
        leaf.use_authority_key_identifier_extension = true;
        let issuer = Issuer::from_ca_cert_pem(&read("ca.pem")?, KeyPair::from_pem(&read("ca.key")?)?)?;
        Ok(leaf.signed_by(key, &issuer)?)
    })
}

pub fn make_certificates(folder: &Path, edge: Vec<String>, collector: String) -> anyhow::Result<Vec<Pair>> {
    let authority = make_pair(folder, "ca", |key| {
        let mut authority = parameters(Vec::new(), &format!("cdnilog CA {}", hex::encode(random::bytes::<4>()?)), 10)?;
        authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        authority.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        Ok(authority.self_signed(key)?)
    })?;
    let edge = issue(folder, "edge", edge, ExtendedKeyUsagePurpose::ServerAuth)?;
    let collector = issue(folder, "collector", vec![collector], ExtendedKeyUsagePurpose::ClientAuth)?;
    Ok(vec![authority, edge, collector])
}

/// It never makes a CA, since the fleet would not trust a new one. `names` is not empty.
fn add_certificate(folder: &Path, names: Vec<String>) -> anyhow::Result<Pair> {
    if let Some(file) = ["ca.pem", "ca.key"].into_iter().find(|file| !folder.join(file).exists()) {
        let folder = folder.display();
        bail!(WrongCall(format!("{folder} has no {file}; give `--dir` the folder of the fleet's CA")));
    }
    let is_plain = |name: &str| {
        !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:*".contains(&byte))
    };
    if let Some(name) = names.iter().find(|name| !is_plain(name)) {
        bail!(WrongCall(format!("{name:?} is not a host name or an address; write it like edge2.dcdn.example")));
    }
    let name = names[0].replace('*', "_");
    if ["ca", "collector"].contains(&name.as_str()) {
        bail!(WrongCall(format!("{name}.pem is not an edge's; put another of the edge's names first")));
    }
    issue(folder, &name, names, ExtendedKeyUsagePurpose::ServerAuth)
}
