//! What a run is made of. Any step can follow any other, and does nothing where it cannot apply, so that a failing
//! list can be shrunk by leaving steps out. A number that picks one of several things wraps around.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Setup {
    pub edges: usize,
    pub has_relay: bool,
    /// Whether the edges, and whether the relay, send messages in place of files.
    pub topics: [bool; 2],
    /// Whether each new log begins with the same lines.
    pub logs_begin_alike: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Node {
    Edge(usize),
    Relay,
    Collector,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Partner {
    One,
    Two,
}

impl Partner {
    pub const BOTH: [Partner; 2] = [Partner::One, Partner::Two];

    /// It is also the name of the source that collects for it.
    pub fn name(self) -> &'static str {
        ["one", "two"][self as usize]
    }
}

/// Whose traffic a line is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Site {
    /// Partner one's.
    Main,
    /// Partner one's, while an edge's `hosts` has it.
    Extra,
    /// Partner two's.
    Other,
}

impl Site {
    pub fn domain(self) -> &'static str {
        ["main.example", "extra.example", "other.example"][self as usize]
    }

    pub fn partner(self) -> Partner {
        if self == Site::Other { Partner::Two } else { Partner::One }
    }
}

/// A share of a node's work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Job {
    /// Some seconds of a daemon's exporter.
    Read,
    Seal,
    Deliver,
    Pull,
    Store,
    Expire,
    /// All that `run --once` does.
    Once,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Kill,
    PowerCut,
}

/// A stop in the middle of some work, after so many crash points.
pub type Crash = Option<(Stop, u32)>;

/// What happens to one of an edge's two logs, or to its rotated files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogChange {
    Rename,
    CopyTruncate,
    Compress(usize),
    DeleteOldest,
    /// `sed -i` changes a client's address.
    Edit(usize),
    /// `sed -i` removes a line.
    RemoveLine(usize),
    /// The two oldest become one.
    Join,
    Split(usize),
    /// A deleted file comes back.
    Restore(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setting {
    /// Adds or removes [`Site::Extra`].
    Hosts,
    /// Takes partner two out of the config, or puts it back.
    SecondPartner,
    /// Changes the input's `log-format`, whatever the server writes.
    Format,
    OnMismatch,
    Packaging(Partner, usize),
    Transforms(Partner),
    /// Gives a destination a `filter`, a `sample`, both or neither.
    Thinner(Partner, usize),
    Name(Partner),
    Quota(Partner),
    OnFull(Partner),
    /// Takes a source out of the relay's config, or puts it back.
    Source(Partner),
    /// Has the collector keep its records for a day, or for ever again.
    Retention,
    /// Has the collector keep an Iceberg table from now on.
    Iceberg,
}

/// What happens where a node sends a partner's records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Down,
    Up,
    /// These count back from the newest file or message.
    Withhold(usize),
    Damage(usize, usize),
    Repeat(usize),
    Reorder(usize),
    /// Of a topic, until it is mended.
    LoseHeartbeats,
    /// Of a topic. They come when it is mended, after the records that were sent later.
    DelayHeartbeats,
    Mend,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// Of all the files in `paths`.
    Backfill(Partner),
    /// Of a new file from elsewhere, with lines from so many hours ago.
    BackfillArchive(u64),
    Retry,
    Resend(Partner),
    Abandon(Partner),
    Accept(usize),
    /// Of an edge, at the node that it sends to.
    Retire(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// An edge, one of its two logs, and how many lines.
    Write(usize, usize, Site, usize),
    Log(usize, usize, LogChange),
    /// An edge's web server rotates its logs, and goes on in the other format.
    ServerFormat(usize),
    Work(Node, Job, Crash),
    /// Every node does all its work, from the edges on.
    Round,
    Halt(Node, Stop),
    Configure(Node, Setting),
    Transit(Node, Partner, Fault),
    Operate(Node, Command, Crash),
    LoseState(Node),
    /// One bit of one of the collector's Parquet files is flipped while it reports, and is then put right.
    FlipStoredBit(usize, usize),
    /// At the collector.
    Compact(Crash),
    /// Of a line, at the collector, whether or not it has come.
    Erase(usize, Crash),
    /// Seconds.
    Wait(u64),
    /// Sets a node's clock this many seconds from the truth.
    SetClock(Node, i64),
}
