//! The times in a line: their forms, their parts and their zones.

use jiff::fmt::strtime::BrokenDownTime;
use jiff::tz::{AmbiguousOffset, TimeZone};

use super::defaults::Defaults;
use super::var::TimeForm;
use crate::base::scan;
use crate::base::time::{self, DAY_SECONDS, MILLISECOND, Nanos, SECOND, Written};

/// A Common Log Format time at the start of `text`, and its length. Some writers do not pad the day.
pub fn clf_prefix(text: &[u8]) -> Option<(Written, usize)> {
    if text.get(1) != Some(&b'/') {
        return time::clf_prefix(text);
    }
    let mut padded = [b'0'; 40];
    let length = text.len().min(padded.len() - 1);
    padded[1..=length].copy_from_slice(&text[..length]);
    time::clf_prefix(&padded[..=length]).map(|(written, length)| (written, length - 1))
}

/// Most lines have the time of the line before, so the last one that was read is kept.
#[derive(Default)]
pub struct LastTime {
    text: Vec<u8>,
    /// And whether it was in the Common Log Format.
    written: Option<(Written, bool)>,
}

impl LastTime {
    /// The date and time at the start of `text`, in a form that has both, and its length.
    #[inline(always)]
    pub fn prefix(&mut self, form: &TimeForm, text: &[u8]) -> Option<(Written, usize)> {
        let may_be_iso = !matches!(form, TimeForm::Clf);
        let may_be_clf = !matches!(form, TimeForm::Iso);
        if let Some((written, is_clf)) = self.written
            && (if is_clf { may_be_clf } else { may_be_iso })
            && scan::starts_with(text, &self.text)
        {
            return Some((written, self.text.len()));
        }
        self.read(may_be_iso, may_be_clf, text)
    }

    fn read(&mut self, may_be_iso: bool, may_be_clf: bool, text: &[u8]) -> Option<(Written, usize)> {
        let iso = may_be_iso.then(|| time::iso_prefix(text)).flatten();
        let (written, length) = iso.or_else(|| may_be_clf.then(|| clf_prefix(text))?)?;
        // Only an offset ends a time for certain, whatever follows it.
        if written.offset_seconds.is_some() {
            text[..length].clone_into(&mut self.text);
            self.written = Some((written, iso.is_none()));
        }
        Some((written, length))
    }
}

/// One moment of a request, which may be spread over several variables.
#[derive(Clone, Copy, Default)]
pub struct Clock {
    whole: Option<Written>,
    days: Option<i64>,
    seconds_of_day: Option<i64>,
    fraction: Option<Nanos>,
    offset_seconds: Option<i32>,
    pub is_utc: bool,
}

impl Clock {
    /// Keeps the more exact of two readings of the same moment.
    #[inline(always)]
    pub fn set_whole(&mut self, written: Written) {
        let merit = |written: &Written| (written.fraction.is_some(), written.offset_seconds.is_some());
        if self.whole.is_none_or(|known| merit(&written) > merit(&known)) {
            self.whole = Some(written);
        }
    }

    fn set_epoch(&mut self, text: &[u8], unit: Nanos) -> Option<()> {
        let nanos = time::parse_decimal(text, unit)?;
        self.set_instant(nanos, (unit < SECOND || text.contains(&b'.')).then_some(nanos % SECOND));
        Some(())
    }

    /// `fraction` is the part of it under a second, if that was written.
    #[inline(always)]
    pub fn set_instant(&mut self, nanos: Nanos, fraction: Option<Nanos>) {
        self.set_whole(Written { wall_seconds: (nanos / SECOND) as i64, fraction, offset_seconds: Some(0) });
    }

    pub fn set(&mut self, form: &TimeForm, text: &[u8], last: &mut LastTime) -> Option<()> {
        let whole = |(written, length): (Written, usize)| (length == text.len()).then_some(written);
        match form {
            TimeForm::Clf | TimeForm::Iso => self.set_whole(whole(last.prefix(form, text)?)?),
            TimeForm::Epoch(unit) => self.set_epoch(text, *unit)?,
            TimeForm::Any => match last.prefix(form, text) {
                Some(found) => self.set_whole(whole(found)?),
                None => self.set_epoch(text, epoch_unit(text)?)?,
            },
            TimeForm::Date => self.days = Some(time::date_prefix(text).filter(|_| text.len() == 10)?),
            TimeForm::Clock => {
                let (seconds, fraction, _) = time::clock_prefix(text).filter(|found| found.2 == text.len())?;
                self.seconds_of_day = Some(seconds);
                self.fraction = fraction.or(self.fraction);
            }
            TimeForm::Fraction(unit) => {
                self.fraction = Some(time::parse_integer(text)?.checked_mul(*unit).filter(|&nanos| nanos < SECOND)?);
            }
            TimeForm::Pattern(pattern) => self.set_parts(&BrokenDownTime::parse(&**pattern, text).ok()?)?,
        }
        Some(())
    }

    fn set_parts(&mut self, parts: &BrokenDownTime) -> Option<()> {
        if let Some(instant) = parts.timestamp() {
            self.set_whole(Written { wall_seconds: instant.as_second(), fraction: None, offset_seconds: Some(0) });
        }
        if let Ok(date) = parts.to_date() {
            self.days = time::days(date.year().try_into().ok()?, date.month() as u32, date.day() as u32);
        }
        if let (Some(_), Ok(clock)) = (parts.hour(), parts.to_time()) {
            let seconds = i64::from(clock.hour()) * 3600 + i64::from(clock.minute()) * 60;
            self.seconds_of_day = Some(seconds + i64::from(clock.second()));
        }
        self.fraction = parts.subsec_nanosecond().map(|nanos| nanos as u64).or(self.fraction);
        self.offset_seconds = parts.offset().map(|offset| offset.seconds()).or(self.offset_seconds);
        Some(())
    }

    /// The line was logged `lasted` after this time.
    #[inline(always)]
    pub fn instant(&self, defaults: &Defaults, lasted: Nanos, last_local_second: &mut i64) -> Option<Nanos> {
        let mut written = self.whole.or_else(|| {
            let wall_seconds = self.days? * DAY_SECONDS as i64 + self.seconds_of_day?;
            Some(Written { wall_seconds, fraction: None, offset_seconds: None })
        })?;
        written.fraction = written.fraction.or(self.fraction);
        written.offset_seconds = written.offset_seconds.or(self.offset_seconds);
        if written.offset_seconds.is_none() && (defaults.zone_is_chosen || !self.is_utc) {
            written.wall_seconds =
                in_zone(written.wall_seconds, (lasted / SECOND) as i64, &defaults.zone, last_local_second)?;
        }
        written.instant()
    }

    /// For a start whose end is known. In the hour that autumn repeats, it is the later reading unless that is after the end.
    #[inline(always)]
    pub fn instant_before(&self, defaults: &Defaults, end: Nanos) -> Option<Nanos> {
        let earlier = self.instant(defaults, 0, &mut 0)?;
        let an_hour_later = earlier.saturating_add(3600 * SECOND);
        if an_hour_later > end {
            return Some(earlier);
        }
        self.instant(defaults, 0, &mut ((an_hour_later / SECOND) as i64))
    }
}

/// The unit that puts a count since the epoch between the years 1973 and 2200.
fn epoch_unit(text: &[u8]) -> Option<Nanos> {
    let digits = match text.iter().any(|byte| matches!(byte, b'e' | b'E')) {
        true => (std::str::from_utf8(text).ok()?.parse::<f64>().ok()? as u64).checked_ilog10()? as usize + 1,
        false => text.iter().take_while(|byte| byte.is_ascii_digit()).count(),
    };
    match digits {
        9..=10 => Some(SECOND),
        12..=13 => Some(MILLISECOND),
        15..=16 => Some(1000),
        18..=19 => Some(1),
        _ => None,
    }
}

/// The UTC second of a wall-clock time. In the hour that autumn repeats, a log that has stepped
/// back by more than ten minutes since its last line is in the second pass. Lines stand in the order of their ends,
/// and this one's is `lasted` seconds after its time.
///
/// `last_second` changes only in that hour and the next, since a state that changes stops parallel reading.
fn in_zone(wall_seconds: i64, lasted: i64, zone: &TimeZone, last_second: &mut i64) -> Option<i64> {
    let readings = |seconds| {
        let wall = TimeZone::UTC.to_datetime(jiff::Timestamp::from_second(seconds).ok()?);
        Some(zone.to_ambiguous_timestamp(wall))
    };
    let is_repeated =
        |readings: &jiff::tz::AmbiguousTimestamp| matches!(readings.offset(), AmbiguousOffset::Fold { .. });
    let own = readings(wall_seconds)?;
    let earlier = own.compatible().ok()?.as_second();
    if !is_repeated(&own) && !readings(wall_seconds - 3600).is_some_and(|before| is_repeated(&before)) {
        return Some(earlier);
    }
    let later = own.later().ok()?.as_second();
    let has_stepped_back = |second: i64| second + lasted < *last_second - 600;
    let second = if has_stepped_back(earlier) && !has_stepped_back(later) { later } else { earlier };
    *last_second = second + lasted;
    Some(second)
}
