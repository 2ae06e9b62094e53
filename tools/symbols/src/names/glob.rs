//! Matches text against wildcards.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token {
    AnyText,
    AnyLetter,
    Letter(char),
}

impl From<char> for Token {
    fn from(letter: char) -> Token {
        match letter {
            '*' => Token::AnyText,
            '?' => Token::AnyLetter,
            _ => Token::Letter(letter),
        }
    }
}

/// Only the last star is ever tried again, so the time is at most the product of the two lengths.
pub fn matches_glob(mut glob: &[Token], text: &str) -> bool {
    let mut letters = text.chars();
    let mut after_star = None;
    loop {
        if let [Token::AnyText, rest @ ..] = glob {
            glob = rest;
            after_star = Some((rest, letters.clone()));
            continue;
        }
        match (glob, letters.next()) {
            ([], None) => return true,
            ([token, rest @ ..], Some(letter)) if [Token::AnyLetter, Token::Letter(letter)].contains(token) => {
                glob = rest
            }
            _ => {
                let Some((rest, resumed)) = &mut after_star else { return false };
                if resumed.next().is_none() {
                    return false;
                }
                (glob, letters) = (*rest, resumed.clone());
            }
        }
    }
}
