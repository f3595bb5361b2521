//! Times as nanoseconds since the Unix epoch, and their usual written forms.
//!
//! The forms that stand in every line are read and written here by hand, for speed. Time zones and
//! `strftime` patterns are left to `jiff`.

pub use crate::base::digits::parse_integer;

pub type Nanos = u64;

pub const MILLISECOND: Nanos = 1_000_000;
pub const SECOND: Nanos = 1_000_000_000;
pub const DAY_SECONDS: u64 = 86_400;
/// The width of a billing bucket, in seconds.
pub const BUCKET_SECONDS: u64 = 300;
/// The start of the year 2200. Later times are taken for damage.
pub const LATEST: Nanos = 7_258_118_400 * SECOND;

/// A date and time as written, and its offset from UTC if that was written too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Written {
    /// Seconds since the epoch, as if the clock on the wall showed UTC.
    pub wall_seconds: i64,
    pub fraction: Option<Nanos>,
    pub offset_seconds: Option<i32>,
}

impl Written {
    /// The instant, taking a time with no offset for UTC.
    #[inline]
    pub fn instant(self) -> Option<Nanos> {
        let seconds = self.wall_seconds - i64::from(self.offset_seconds.unwrap_or(0));
        let nanos = u64::try_from(seconds).ok()?.checked_mul(SECOND)?.checked_add(self.fraction.unwrap_or(0))?;
        (nanos < LATEST).then_some(nanos)
    }
}

/// Days since the epoch, if the date exists.
#[inline(always)]
pub fn days(year: u32, month: u32, day: u32) -> Option<i64> {
    let leap = year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400));
    let length = match month {
        2 => 28 + u32::from(leap),
        4 | 6 | 9 | 11 => 30,
        1..=12 => 31,
        _ => return None,
    };
    if day == 0 || day > length || year == 0 {
        return None;
    }
    // Years that start in March put the leap day last.
    let (year, month) = if month > 2 { (year, month - 3) } else { (year - 1, month + 9) };
    let days = year * 365 + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + day - 1;
    Some(i64::from(days) - 719_468)
}

/// The number that the two digits at `at` make.
#[inline(always)]
fn digits(text: &[u8], at: usize) -> Option<u32> {
    let [tens, ones] = text.get(at..)?.first_chunk()?.map(|byte| u32::from(byte.wrapping_sub(b'0')));
    (tens.max(ones) < 10).then_some(tens * 10 + ones)
}

/// A decimal count of `unit`, such as `1.25`, in nanoseconds.
#[inline]
pub fn parse_decimal(text: &[u8], unit: Nanos) -> Option<Nanos> {
    let usual = if unit == SECOND { parse_seconds_and_millis(text) } else { None };
    usual.or_else(|| parse_any_decimal(text, unit))
}

/// Seconds with exactly three decimals.
#[inline(always)]
pub fn parse_seconds_and_millis(text: &[u8]) -> Option<Nanos> {
    let (whole, [b'.', millis @ ..]) = text.split_last_chunk::<4>()? else { return None };
    let seconds = parse_integer(whole).filter(|&seconds| seconds < LATEST / SECOND)?;
    Some(seconds * SECOND + parse_integer(millis)? * MILLISECOND)
}

fn parse_any_decimal(text: &[u8], unit: Nanos) -> Option<Nanos> {
    let exact = || {
        let point = text.iter().position(|&byte| byte == b'.').unwrap_or(text.len());
        let whole = parse_integer(&text[..point])?.checked_mul(unit)?;
        let (fraction, end) = fraction(text, point);
        (end == text.len()).then(|| whole.checked_add(fraction.unwrap_or(0) * unit / SECOND))?
    };
    let with_exponent = || {
        let value: f64 = std::str::from_utf8(text).ok()?.parse().ok()?;
        (text.iter().any(|byte| matches!(byte, b'e' | b'E')) && value >= 0.0).then_some((value * unit as f64) as u64)
    };
    exact().or_else(with_exponent).filter(|&nanos| nanos < LATEST)
}

/// The fraction at `at`, such as `.25`, and where it ends.
#[inline(always)]
fn fraction(text: &[u8], at: usize) -> (Option<Nanos>, usize) {
    if text.get(at) != Some(&b'.') {
        return (None, at);
    }
    let (mut nanos, mut scale, mut end) = (0, SECOND, at + 1);
    while let Some(digit) = text.get(end).filter(|byte| byte.is_ascii_digit()) {
        scale /= 10;
        nanos += u64::from(digit - b'0') * scale;
        end += 1;
    }
    if end == at + 1 { (None, at) } else { (Some(nanos), end) }
}

/// `YYYY-MM-DD` at the start of `text`, as days since the epoch.
pub fn date_prefix(text: &[u8]) -> Option<i64> {
    let separator = *text.get(4).filter(|byte| matches!(byte, b'-' | b'/'))?;
    if text.get(7) != Some(&separator) {
        return None;
    }
    days(digits(text, 0)? * 100 + digits(text, 2)?, digits(text, 5)?, digits(text, 8)?)
}

/// `hh:mm:ss[.fff]` at the start of `text`: seconds of the day, the fraction, and the length.
#[inline(always)]
pub fn clock_prefix(text: &[u8]) -> Option<(i64, Option<Nanos>, usize)> {
    let clock @ [_, _, b':', _, _, b':', _, _] = text.first_chunk()? else { return None };
    let (hour, minute, second) = (digits(clock, 0)?, digits(clock, 3)?, digits(clock, 6)?);
    if hour > 23 || minute > 59 || second > 60 {
        return None;
    }
    let (fraction, end) = fraction(text, 8);
    Some((i64::from(hour * 3600 + minute * 60 + second.min(59)), fraction, end))
}

/// `Z`, `+hhmm` or `+hh:mm` at the start of `text`, and its length.
#[inline(always)]
fn offset_prefix(text: &[u8]) -> Option<(i32, usize)> {
    let sign = match text.first()? {
        b'Z' | b'z' => return Some((0, 1)),
        b'+' => 1,
        b'-' => -1,
        _ => return None,
    };
    let colon = usize::from(text.get(3) == Some(&b':'));
    let (hours, minutes) = (digits(text, 1)?, digits(text, 3 + colon)?);
    (hours < 24 && minutes < 60).then_some((sign * (hours * 3600 + minutes * 60) as i32, 5 + colon))
}

#[inline(always)]
fn with_clock(days: i64, text: &[u8], at: usize, gap_before_offset: bool) -> Option<(Written, usize)> {
    let (seconds, fraction, length) = clock_prefix(text.get(at..)?)?;
    let end = at + length;
    let gap = usize::from(gap_before_offset && text.get(end) == Some(&b' '));
    let offset = offset_prefix(&text[end + gap..]);
    let written = Written {
        wall_seconds: days * DAY_SECONDS as i64 + seconds,
        fraction,
        offset_seconds: offset.map(|(seconds, _)| seconds),
    };
    Some((written, offset.map_or(end, |(_, length)| end + gap + length)))
}

/// An RFC 3339 time at the start of `text`, with or without its offset, and its length.
pub fn iso_prefix(text: &[u8]) -> Option<(Written, usize)> {
    let days = date_prefix(text)?;
    matches!(text.get(10)?, b'T' | b't' | b' ').then(|| with_clock(days, text, 11, false))?
}

/// The number of a month from its three English letters.
#[inline(always)]
pub fn month(name: &[u8]) -> Option<u32> {
    const MONTHS: [&[u8; 3]; 12] =
        [b"jan", b"feb", b"mar", b"apr", b"may", b"jun", b"jul", b"aug", b"sep", b"oct", b"nov", b"dec"];
    let name = <[u8; 3]>::try_from(name).ok()?.map(|byte| byte | 0x20);
    MONTHS.iter().position(|&month| *month == name).map(|index| index as u32 + 1)
}

/// A Common Log Format time such as `24/Dec/2026:21:15:00 +0100` at the start of `text`, and its length.
pub fn clf_prefix(text: &[u8]) -> Option<(Written, usize)> {
    if text.len() < 20 || text[2] != b'/' || text[6] != b'/' || text[11] != b':' {
        return None;
    }
    with_clock(days(digits(text, 7)? * 100 + digits(text, 9)?, month(&text[3..6])?, digits(text, 0)?)?, text, 12, true)
}

/// A whole RFC 3339 time. With no offset it is UTC.
pub fn parse_iso(text: &[u8]) -> Option<Nanos> {
    iso_prefix(text).filter(|&(_, length)| length == text.len())?.0.instant()
}

/// The year, month, day, hour, minute and second of an instant in UTC.
#[inline]
pub fn civil(time: Nanos) -> [u32; 6] {
    let (days, seconds) = ((time / SECOND / DAY_SECONDS) as u32, (time / SECOND % DAY_SECONDS) as u32);
    // Counted in quarter days, centuries and years are each of one length. Years start in March, as in `days`.
    let quarters = 4 * (days + 719_468) + 3;
    let (century, in_century) = (quarters / 146_097, (quarters % 146_097) | 3);
    let (year, day_of_year) = (100 * century + in_century / 1461, in_century % 1461 / 4);
    let from_march = (5 * day_of_year + 2) / 153;
    let (year, month) = if from_march < 10 { (year, from_march + 3) } else { (year + 1, from_march - 9) };
    [year, month, day_of_year - (153 * from_march + 2) / 5 + 1, seconds / 3600, seconds / 60 % 60, seconds % 60]
}

/// The last two digits.
#[inline(always)]
fn pair(value: u32) -> [u8; 2] {
    let value = value % 100;
    [b'0' + (value / 10) as u8, b'0' + (value % 10) as u8]
}

/// Writes `YYYY-MM-DD`.
pub fn push_date(time: Nanos, out: &mut Vec<u8>) {
    let [year, month, day, ..] = civil(time);
    let ([a, b], [c, d], [e, f], [g, h]) = (pair(year / 100), pair(year), pair(month), pair(day));
    out.extend_from_slice(&[a, b, c, d, b'-', e, f, b'-', g, h]);
}

/// Writes `hh:mm:ss.fff`, with more decimals only where they are not zero.
pub fn push_clock(time: Nanos, out: &mut Vec<u8>) {
    let seconds = (time / SECOND % DAY_SECONDS) as u32;
    let ([a, b], [c, d], [e, f]) = (pair(seconds / 3600), pair(seconds / 60 % 60), pair(seconds % 60));
    out.extend_from_slice(&[a, b, b':', c, d, b':', e, f]);
    push_fraction(time, out);
}

/// Writes the part of `nanos` that is under a second, as `.` and three, six or nine decimals.
#[inline]
pub fn push_fraction(nanos: Nanos, out: &mut Vec<u8>) {
    let group = |value: u32| [b'0' + (value / 100 % 10) as u8, pair(value)[0], pair(value)[1]];
    let nanos = (nanos % SECOND) as u32;
    let [a, b, c] = group(nanos / 1_000_000);
    out.extend_from_slice(&[b'.', a, b, c]);
    if !nanos.is_multiple_of(1_000_000) {
        out.extend_from_slice(&group(nanos / 1000));
    }
    if !nanos.is_multiple_of(1000) {
        out.extend_from_slice(&group(nanos));
    }
}

pub fn push_iso(time: Nanos, out: &mut Vec<u8>) {
    push_date(time, out);
    out.push(b'T');
    push_clock(time, out);
    out.push(b'Z');
}

/// RFC 3339 in UTC, with no fraction where it is zero.
pub fn iso(time: Nanos) -> String {
    let mut text = Vec::new();
    push_iso(time, &mut text);
    String::from_utf8_lossy(&text).replace(".000Z", "Z")
}

pub fn date(time: Nanos) -> String {
    iso(time)[..10].to_owned()
}

/// The first and the last instant of two spans together.
#[inline]
pub fn widen(known: Option<(Nanos, Nanos)>, more: Option<(Nanos, Nanos)>) -> Option<(Nanos, Nanos)> {
    match (known, more) {
        (Some((first, last)), Some((earlier, later))) => Some((first.min(earlier), last.max(later))),
        _ => known.or(more),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_agree_with_jiff_in_both_directions() {
        let mut random = fastrand::Rng::with_seed(7937);
        for _ in 0..20_000 {
            let time = random.u64(..LATEST);
            let theirs = jiff::Timestamp::from_nanosecond(time.into()).unwrap();
            assert_eq!(iso(time).parse::<jiff::Timestamp>().unwrap(), theirs);
            assert_eq!(parse_iso(theirs.to_string().as_bytes()), Some(time));
        }
    }

    #[test]
    fn offsets_are_taken_off() {
        let (written, length) = clf_prefix(b"10/Oct/2000:13:55:36 -0700] x").unwrap();
        assert_eq!((iso(written.instant().unwrap()).as_str(), length), ("2000-10-10T20:55:36Z", 26));
        assert_eq!(parse_iso(b"1996-12-19T16:39:57-08:00"), parse_iso(b"1996-12-20T00:39:57Z"));
    }

    #[test]
    fn days_that_do_not_exist_are_refused() {
        for text in ["2100-02-29T00:00:00Z", "2026-13-01T00:00:00Z", "2026-04-31T00:00:00Z", "2026-01-01T24:00:00Z"] {
            assert_eq!(parse_iso(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn decimals_are_exact() {
        assert_eq!(parse_decimal(b"1798146915.3555646", SECOND), Some(1_798_146_915_355_564_600));
        assert_eq!(parse_decimal(b"2.5", MILLISECOND), Some(2_500_000));
        assert_eq!(parse_decimal(b"5e-3", SECOND), Some(5 * MILLISECOND));
        assert_eq!(parse_decimal(b"1.2.3", SECOND), None);
        assert_eq!(parse_decimal(b"1798146915.035", SECOND), Some(1_798_146_915_035_000_000));
        assert_eq!(parse_decimal(b"1.5e3", SECOND), Some(1500 * SECOND));
        assert_eq!(parse_decimal(b"7258118400.000", SECOND), None);
    }
}
