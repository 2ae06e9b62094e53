//! Reads numbers as people type them: `20000`, `20_000`, `20,000`, `2e4`, `20k`, `1.5M` and `0x10`.

const PREFIXES: [&str; 4] = ["k", "m", "g", "t"];

/// A whole number, in which K is 1000. Ki is 1024.
pub fn parse_count(text: &str) -> Option<u64> {
    parse(text, false)
}

/// A size, in which K, KB and KiB are all 1024. With a unit, a fraction of a byte is dropped.
pub fn parse_size(text: &str) -> Option<u64> {
    parse(text, true)
}

fn parse(text: &str, is_size: bool) -> Option<u64> {
    let text = text.trim().to_ascii_lowercase().replace('_', "");
    let text = text.strip_prefix('+').unwrap_or(&text);
    let (text, radix) = text.strip_prefix("0x").map_or((text, 10), |digits| (digits, 16));
    let (number, unit) = text.split_at(text.rfind(|letter: char| letter.is_digit(radix))? + 1);
    let unit = unit.trim_start();
    let unit = unit.strip_suffix('b').filter(|_| is_size).unwrap_or(unit);
    let scale = match unit {
        "" => 1,
        _ => {
            let (prefix, is_binary) = unit.strip_suffix('i').map_or((unit, is_size), |prefix| (prefix, true));
            let power = PREFIXES.iter().position(|known| *known == prefix)? as u32 + 1;
            if is_binary { 1024u128.pow(power) } else { 1000u128.pow(power) }
        }
    };
    let (numerator, denominator) = match radix {
        16 => (digits(number, 16)?, 1),
        // Before a unit, a comma could be a decimal point.
        _ if number.contains(',') => (grouped(number).filter(|_| scale == 1)?, 1),
        _ => fraction(number)?,
    };
    let scaled = numerator.checked_mul(scale)?;
    let is_whole = scaled.is_multiple_of(denominator);
    u64::try_from(scaled / denominator).ok().filter(|_| is_whole || is_size && scaled > denominator && scale > 1)
}

fn digits(text: &str, radix: u32) -> Option<u128> {
    u128::from_str_radix(text, radix).ok().filter(|_| !text.starts_with('+'))
}

fn grouped(text: &str) -> Option<u128> {
    let (first, rest) = text.split_once(',')?;
    let is_in_threes = (1..=3).contains(&first.len()) && rest.split(',').all(|group| group.len() == 3);
    digits(&text.replace(',', ""), 10).filter(|_| is_in_threes && !first.starts_with('0'))
}

/// A numerator and a denominator, since floating point would round a seed.
fn fraction(text: &str) -> Option<(u128, u128)> {
    let (mantissa, exponent) = text.split_once('e').unwrap_or((text, "0"));
    let (whole, decimals) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let numerator =
        digits(&[whole, decimals].concat(), 10)?.checked_mul(10u128.checked_pow(exponent.parse().ok()?)?)?;
    Some((numerator, 10u128.checked_pow(decimals.len() as u32)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_has_its_plain_meaning() {
        let cases = [
            ("010", 10, 10),
            (" +7 ", 7, 7),
            ("0X1b", 27, 27),
            ("0x10k", 16_000, 16 << 10),
            ("1_000", 1000, 1000),
            ("1,500,000", 1_500_000, 1_500_000),
            ("2.5E+3", 2500, 2500),
            ("1.5M", 1_500_000, 3 << 19),
            (".5 g", 500_000_000, 1 << 29),
            ("1.1k", 1100, 1126),
            ("4Ki", 4096, 4096),
            ("18446744073709551615", u64::MAX, u64::MAX),
        ];
        for (text, count, size) in cases {
            assert_eq!((parse_count(text), parse_size(text)), (Some(count), Some(size)), "{text}");
        }
        assert_eq!(["64B", "2kB", "1MiB"].map(parse_size), [64, 2048, 1 << 20].map(Some));
    }

    #[test]
    fn what_is_unclear_or_too_large_is_refused() {
        let texts = ["", "k", "0x", "-1", "++1", "1.5", "1,5", "0,500", "1,500M", "1.2.3k", "1e", "1e99", "1x", "é1"];
        for text in texts.into_iter().chain(["18446744073709551616", "99999999999T", "0.0001k"]) {
            assert_eq!((parse_count(text), parse_size(text)), (None, None), "{text}");
        }
        assert_eq!(parse_count("1B"), None);
    }
}
