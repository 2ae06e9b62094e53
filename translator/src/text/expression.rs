//! Constant expressions, in 64 bits that wrap. The operators bind as in the GNU assembler, and not as in C.

use super::quoted;

/// From the loosest to the tightest.
const OPERATORS: [&[&str]; 3] = [&["+", "-"], &["|", "&", "^"], &["*", "/", "%", "<<", ">>"]];
const DEEPEST: usize = 64;

/// `value_of` gives the value of a name.
pub(super) fn evaluate(text: &str, value_of: &dyn Fn(&str) -> Result<i64, String>) -> Result<i64, String> {
    let mut parser = Parser { rest: text, value_of, depth: 0 };
    let value = parser.binary(0)?;
    match parser.rest.trim() {
        "" => Ok(value),
        _ => Err(format!("{} is not a register, number or label", quoted(text))),
    }
}

struct Parser<'a> {
    rest: &'a str,
    value_of: &'a dyn Fn(&str) -> Result<i64, String>,
    depth: usize,
}

impl Parser<'_> {
    /// Moves past one of `marks`, if that comes next.
    fn take(&mut self, marks: &[&'static str]) -> Option<&'static str> {
        self.rest = self.rest.trim_start();
        let mark = marks.iter().find(|mark| self.rest.starts_with(**mark))?;
        self.rest = &self.rest[mark.len()..];
        Some(mark)
    }

    fn binary(&mut self, level: usize) -> Result<i64, String> {
        let Some(operators) = OPERATORS.get(level) else { return self.unary() };
        let mut value = self.binary(level + 1)?;
        while let Some(operator) = self.take(operators) {
            value = apply(operator, value, self.binary(level + 1)?)?;
        }
        Ok(value)
    }

    fn unary(&mut self) -> Result<i64, String> {
        self.depth += 1;
        if self.depth > DEEPEST {
            return Err(format!("an expression may be nested at most {DEEPEST} deep"));
        }
        let value = match self.take(&["-", "+", "~", "("]) {
            Some("-") => self.unary()?.wrapping_neg(),
            Some("~") => !self.unary()?,
            Some("+") => self.unary()?,
            Some(_) => {
                let inner = self.binary(0)?;
                self.take(&[")"]).map(|_| inner).ok_or("a `(` has no `)`")?
            }
            None => self.word()?,
        };
        self.depth -= 1;
        Ok(value)
    }

    fn word(&mut self) -> Result<i64, String> {
        let word = super::lexer::leading_name(self.rest);
        if word.is_empty() {
            return Err(format!("{} is not a register, number or label", quoted(self.rest)));
        }
        self.rest = &self.rest[word.len()..];
        number(word).map_or_else(|| (self.value_of)(word), Ok)
    }
}

fn apply(operator: &str, left: i64, right: i64) -> Result<i64, String> {
    Ok(match operator {
        "/" | "%" if right == 0 => return Err("a constant is divided by 0".into()),
        "<<" | ">>" if !(0..64).contains(&right) => return Err("a shift must be by a number from 0 to 63".into()),
        "+" => left.wrapping_add(right),
        "-" => left.wrapping_sub(right),
        "|" => left | right,
        "&" => left & right,
        "^" => left ^ right,
        "*" => left.wrapping_mul(right),
        "/" => left.wrapping_div(right),
        "%" => left.wrapping_rem(right),
        "<<" => left << right,
        _ => (left.cast_unsigned() >> right).cast_signed(),
    })
}

fn number(text: &str) -> Option<i64> {
    let (digits, radix) = match text.get(..2) {
        Some("0x" | "0X") => (&text[2..], 16),
        Some("0b" | "0B") => (&text[2..], 2),
        _ => (text, 10),
    };
    u64::from_str_radix(digits, radix).ok().map(u64::cast_signed)
}

/// The terms of a sum, each with its sign. What is in brackets stays whole.
pub(super) fn terms(text: &str) -> Vec<(i64, &str)> {
    let (mut terms, mut sign, mut start, mut depth) = (Vec::new(), 1, 0, 0);
    let mut follows_operand = false;
    for (at, letter) in text.char_indices().filter(|(_, letter)| !letter.is_whitespace()) {
        depth += i32::from(letter == '(') - i32::from(letter == ')');
        if matches!(letter, '+' | '-') && depth == 0 && follows_operand {
            terms.push((sign, text[start..at].trim()));
            sign = if letter == '-' { -1 } else { 1 };
            start = at + 1;
        }
        follows_operand = letter.is_alphanumeric() || "_.$)]".contains(letter);
    }
    terms.push((sign, text[start..].trim()));
    terms
}
