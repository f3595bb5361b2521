//! Puts an operator's decision on the record, together with what was known when it was given.

use std::collections::{BTreeSet, HashMap};

use crate::base::spelling;
use crate::base::time::TimeRange;
use crate::collector::audit::facts::{Facts, Source, Stream};
use crate::config::plan::Plan;
use crate::state::ledger::{Acceptance, Db, Decision, Finding, RETIRED, Retirement, Scope, Subject};
use crate::sys::error::Result;

/// Why a decision is not put on the record.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("`cdnilog audit` does not list `{name}`; {}", spelling::suggest(.name, .listed))]
    Unlisted { name: String, listed: Vec<String> },
    #[error("the sources {} each have a node `{node}`, and it may not be one machine; name those that it has left with --source", sources.join(" and "))]
    SeveralNodes { node: String, sources: Vec<String> },
    #[error("`{name}` is not a source with the node `{node}`; {}", spelling::suggest(.name, .sources))]
    NotItsSource { name: String, node: String, sources: Vec<String> },
}

/// Accepts all the findings with these ids, or none.
pub fn accept(db: &Db, plan: &Plan, ids: &[String], decision: &Decision) -> Result<Result<(), Refusal>> {
    let facts = Facts::of_all(db, plan, TimeRange::default(), decision.at)?;
    let mut by_id: HashMap<String, Vec<&Finding>> = HashMap::new();
    facts.findings.iter().for_each(|finding| by_id.entry(finding.id()).or_default().push(finding));
    if let Some(id) = ids.iter().find(|&id| !by_id.contains_key(id)) {
        return Ok(Err(Refusal::Unlisted {
            name: id.clone(),
            listed: facts.findings.iter().map(Finding::id).collect(),
        }));
    }
    for id in ids {
        let findings = &by_id[id];
        let sources = findings.iter().map(|finding| finding.source.clone()).collect();
        let scope = scope(db, &facts, findings[0])?;
        db.put_acceptance(id, &Acceptance { decision: decision.clone(), scope, sources })?;
    }
    Ok(Ok(()))
}

fn scope(db: &Db, facts: &Facts, finding: &Finding) -> Result<Option<Scope>> {
    let stream = finding.stream.clone();
    Ok(match finding.subject {
        Subject::MissingFiles { first, last } => Some(Scope::MissingFiles { stream, first: first.0, last: last.0 }),
        Subject::MissingMessages { first, last } => Some(Scope::MissingMessages { stream, first, last }),
        Subject::Unverifiable { files } => Some(Scope::Unchained { source: finding.source.clone(), files }),
        Subject::Overlap { .. } => Some(Scope::Overlap { files: facts.files_in_overlap(db, finding)? }),
        _ => None,
    })
}

/// Ends the wait for a node's streams as they stand, and for the node if it has never reported. With no `names` of
/// sources, that is in every source that has the node.
pub fn retire(db: &Db, plan: &Plan, node: &str, names: &[String], decision: &Decision) -> Result<Result<(), Refusal>> {
    let facts = Facts::of_all(db, plan, TimeRange::default(), decision.at)?;
    let sources = match sources_to_leave(&facts, node, names) {
        Ok(sources) => sources,
        Err(refusal) => return Ok(Err(refusal)),
    };
    for source in sources {
        let streams = streams_of(source, node).map(|stream| (stream.chain.stream.clone(), stream.last)).collect();
        let retirement = Retirement { decision: decision.clone(), streams: Some(streams) };
        db.put(RETIRED, &Retirement::key(&source.name, node), &retirement)?;
    }
    Ok(Ok(()))
}

fn nodes_of(source: &Source) -> impl Iterator<Item = &String> {
    source.streams.iter().map(|stream| &stream.chain.node).chain(&source.nodes)
}

fn streams_of<'s>(source: &'s Source, node: &'s str) -> impl Iterator<Item = &'s Stream> {
    source.streams.iter().filter(move |stream| stream.chain.node.eq_ignore_ascii_case(node))
}

fn sources_to_leave<'f>(facts: &'f Facts, node: &str, names: &[String]) -> Result<Vec<&'f Source>, Refusal> {
    let has_it = |source: &&Source| nodes_of(source).any(|own| own.eq_ignore_ascii_case(node));
    let mut having: Vec<&Source> = facts.sources.iter().filter(has_it).collect();
    let sources: Vec<String> = having.iter().map(|source| source.name.clone()).collect();
    let node = node.to_ascii_lowercase();
    let Some((first, others)) = having.split_first() else {
        let listed: BTreeSet<String> =
            facts.sources.iter().flat_map(nodes_of).map(|own| own.to_ascii_lowercase()).collect();
        return Err(Refusal::Unlisted { name: node, listed: listed.into_iter().collect() });
    };
    if let Some(name) = names.iter().find(|name| !sources.contains(name)) {
        return Err(Refusal::NotItsSource { name: name.clone(), node, sources });
    }
    if !names.is_empty() {
        having.retain(|source| names.contains(&source.name));
    } else if !others.iter().all(|other| is_one_machine(first, other, &node)) {
        return Err(Refusal::SeveralNodes { node, sources });
    }
    Ok(having)
}

/// Whether the files of two sources show that their nodes of this name have had one state folder.
fn is_one_machine(one: &Source, other: &Source, node: &str) -> bool {
    let signs = |stream: &Stream| {
        let sender = stream.chain.addressee.as_ref().map(|addressee| addressee.sender.clone());
        sender.into_iter().chain([stream.chain.stream.clone()])
    };
    let known: BTreeSet<String> = streams_of(one, node).flat_map(signs).collect();
    streams_of(other, node).flat_map(signs).any(|sign| known.contains(&sign))
}
