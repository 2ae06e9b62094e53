//! The program that is measured.

fn main() {
    println!("{}", measured::fibonacci(std::env::args().nth(1).unwrap().parse().unwrap()));
}
