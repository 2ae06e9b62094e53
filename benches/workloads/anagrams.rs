//! Groups made-up words by their letters, with iterators, strings and a hash map.

use std::collections::HashMap;

fn main() {
    let mut state = 7u64;
    let mut random = move |below: u64| {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1);
        (state >> 33) % below
    };
    let mut word = || (0..3 + random(5)).map(|_| char::from(b'a' + random(12) as u8)).collect::<String>();
    let words: Vec<String> = (0..150_000).map(|_| word()).collect();
    let mut groups: HashMap<Vec<char>, Vec<&str>> = HashMap::new();
    for word in &words {
        let mut letters: Vec<char> = word.chars().collect();
        letters.sort();
        groups.entry(letters).or_default().push(word);
    }
    let largest = groups.values().map(Vec::len).max().unwrap_or(0);
    let vowels: usize = words.iter().map(|word| word.chars().filter(|&letter| "aei".contains(letter)).count()).sum();
    let palindromes = words.iter().filter(|word| word.bytes().eq(word.bytes().rev())).count();
    println!("{} {largest} {vowels} {palindromes}", groups.len());
}
