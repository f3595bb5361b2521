//! HTTP/1.1 by hand, so that a test sees and sends exactly what is on the wire.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Message {
    /// The first line and the fields, with bare line feeds.
    pub head: String,
    pub body: String,
}

impl Message {
    fn word(&self, at: usize) -> &str {
        self.head.split_whitespace().nth(at).unwrap()
    }

    pub fn method(&self) -> &str {
        self.word(0)
    }

    pub fn target(&self) -> &str {
        self.word(1)
    }

    pub fn status(&self) -> u16 {
        self.word(1).parse().unwrap()
    }

    /// All the lines of a field, or `-`.
    pub fn field(&self, name: &str) -> String {
        let lines = self.head.lines().skip(1).filter_map(|line| line.split_once(':'));
        let values: Vec<&str> =
            lines.filter(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim()).collect();
        if values.is_empty() { "-".to_owned() } else { values.join(", ") }
    }

    /// The method or the status, and these fields, with ` | ` between them.
    pub fn show(&self, names: &str) -> String {
        let first = if self.method().starts_with("HTTP/") { self.word(1) } else { self.method() };
        [first.to_owned()]
            .into_iter()
            .chain(names.split(' ').map(|name| self.field(name)))
            .collect::<Vec<_>>()
            .join(" | ")
    }
}

/// Reads a head, and a body of its Content-Length. `None` if the connection ends first.
pub fn read(stream: &mut impl BufRead, has_body: bool) -> Option<Message> {
    let mut message = Message { head: String::new(), body: String::new() };
    while !message.head.ends_with("\r\n\r\n") {
        stream.read_line(&mut message.head).ok().filter(|&length| length > 0)?;
    }
    message.head = message.head.trim_end().replace('\r', "");
    let mut body = vec![0; message.field("content-length").parse().ok().filter(|_| has_body).unwrap_or(0)];
    stream.read_exact(&mut body).ok()?;
    Some(Message { body: String::from_utf8(body).unwrap(), ..message })
}

/// Puts a message's head in CRLF, and gives a body its length. A body follows an empty line.
fn frame(text: &str) -> String {
    match text.split_once("\n\n") {
        Some((head, body)) => format!("{}\r\nContent-Length: {}\r\n\r\n{body}", head.replace('\n', "\r\n"), body.len()),
        None => text.trim_end().replace('\n', "\r\n") + "\r\n\r\n",
    }
}

/// Sends a request. Its first line may leave out the version, and `Host` is added.
pub fn send(address: &str, request: &str) -> Option<BufReader<TcpStream>> {
    let (first, rest) = request.split_at(request.find('\n').unwrap_or(request.len()));
    let version = if first.contains(" HTTP/") { "" } else { " HTTP/1.1" };
    let mut stream = TcpStream::connect(address).ok()?;
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    stream.write_all(frame(&format!("{first}{version}\nHost: foo.com{rest}")).as_bytes()).ok()?;
    Some(BufReader::new(stream))
}

pub fn ask(address: &str, request: &str) -> Option<Message> {
    read(&mut send(address, request)?, !request.starts_with("HEAD"))
}

/// Has `converse` serve each connection on a thread of its own, and returns the address.
pub fn listen(converse: impl Fn(BufReader<TcpStream>) + Send + Sync + 'static) -> String {
    let (listener, converse) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(converse));
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let converse = Arc::clone(&converse);
            std::thread::spawn(move || converse(BufReader::new(stream)));
        }
    });
    address
}

/// A server that remembers what it was asked.
pub struct Backend {
    pub address: String,
    seen: Arc<Mutex<Vec<Message>>>,
}

impl Backend {
    /// An answer begins with its status, or with a whole status line.
    pub fn new(answer: impl Fn(&Message) -> String + Send + Sync + 'static) -> Backend {
        let seen = Arc::new(Mutex::new(Vec::new()));
        let noted = Arc::clone(&seen);
        let address = listen(move |mut stream| {
            while let Some(request) = read(&mut stream, true) {
                noted.lock().unwrap().push(request.clone());
                let answer = answer(&request);
                let mut bytes = frame(&if answer.starts_with("HTTP/") { answer } else { format!("HTTP/1.1 {answer}") });
                if request.method() == "HEAD" {
                    bytes.truncate(bytes.find("\r\n\r\n").unwrap() + 4);
                }
                _ = stream.get_mut().write_all(bytes.as_bytes());
            }
        });
        Backend { address, seen }
    }

    /// Serves `0123456789` at every path for an hour, with these further fields.
    pub fn with(fields: &str) -> Backend {
        let fields = fields.to_owned();
        Backend::new(move |request| page(request, &fields))
    }

    pub fn seen(&self) -> Vec<Message> {
        self.seen.lock().unwrap().clone()
    }

    /// Each request's method, condition and `Meter`.
    pub fn reports(&self) -> Vec<String> {
        self.seen().iter().map(|request| request.show("if-none-match meter")).collect()
    }
}

/// The instance `"abcde"`, or a 304 for it.
pub fn page(request: &Message, fields: &str) -> String {
    let fields = format!("Cache-Control: max-age=3600\nEtag: \"abcde\"\n{fields}");
    if request.field("if-none-match").contains("\"abcde\"") {
        format!("304 Not Modified\n{fields}")
    } else {
        format!("200 OK\n{}\n\n0123456789", fields.trim_end())
    }
}
