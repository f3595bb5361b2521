//! Whole numbers as text, read and written eight digits at a time.

use crate::base::scan;

const ZEROS: u64 = u64::from_ne_bytes([b'0'; 8]);
const HUNDRED_MILLION: u64 = 100_000_000;

/// A whole number of at most 19 digits.
#[inline(always)]
pub fn parse_integer(text: &[u8]) -> Option<u64> {
    if text.len() <= 8 { parse_short(text) } else { parse_long(text) }
}

/// Of at most eight digits.
#[inline(always)]
fn parse_short(text: &[u8]) -> Option<u64> {
    let digit = |byte: u8| byte.is_ascii_digit().then(|| u64::from(byte - b'0'));
    let (Some(first), Some(last)) = (text.first_chunk(), text.last_chunk()) else {
        return match *text {
            [ones] => digit(ones),
            [tens, ones] => Some(digit(tens)? * 10 + digit(ones)?),
            [hundreds, tens, ones] => Some(digit(hundreds)? * 100 + digit(tens)? * 10 + digit(ones)?),
            _ => None,
        };
    };
    // The two halves may overlap. Each byte becomes a digit's value, with zeros before a shorter number.
    let values = |half: &[u8; 4]| u64::from(u32::from_le_bytes(*half) ^ ZEROS as u32);
    let digits = values(first) << (8 * (8 - text.len())) | values(last) << 32;
    if (digits | digits.wrapping_add(0x0606_0606_0606_0606)) & 0xf0f0_f0f0_f0f0_f0f0 != 0 {
        return None;
    }
    let pairs = (digits * 10 + (digits >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    Some((fours & 0xffff) * 10_000 + (fours >> 32))
}

fn parse_long(text: &[u8]) -> Option<u64> {
    let (start, end) = text.split_last_chunk::<8>().filter(|_| text.len() <= 19)?;
    Some(parse_integer(start)? * HUNDRED_MILLION + parse_short(end)?)
}

#[inline(always)]
pub fn push_integer(number: u64, out: &mut Vec<u8>) {
    if number >= HUNDRED_MILLION {
        return push_large(number, out);
    }
    // Each step halves the digits that a part of the word holds. The factors divide by 100 and by 10.
    let fours = (number / 10_000) | (number % 10_000) << 32;
    let hundreds = ((fours * 10_486) >> 20) & 0x0000_007f_0000_007f;
    let pairs = hundreds | (fours - hundreds * 100) << 16;
    let tens = ((pairs * 103) >> 10) & 0x000f_000f_000f_000f;
    let digits = tens | (pairs - tens * 10) << 8;
    let zeros = (digits | 1 << 56).trailing_zeros() as usize / 8;
    scan::push_start(&((digits | ZEROS) >> (8 * zeros)).to_le_bytes(), 8 - zeros, out);
}

fn push_large(number: u64, out: &mut Vec<u8>) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reading_and_writing_agree_with_the_standard_library() {
        let mut random = fastrand::Rng::with_seed(10);
        for _ in 0..100_000 {
            let number = random.u64(..) >> random.u32(..64);
            let mut text = Vec::new();
            push_integer(number, &mut text);
            assert_eq!(text, number.to_string().as_bytes());
            if let Some(byte) = text.get_mut(random.usize(..30)) {
                *byte = random.u8(..);
            }
            let is_number = text.len() <= 19 && text.iter().all(u8::is_ascii_digit);
            let expected = is_number.then(|| String::from_utf8_lossy(&text).parse().unwrap());
            assert_eq!(parse_integer(&text), expected, "{}", text.escape_ascii());
        }
        assert_eq!(parse_integer(b""), None);
    }
}
