// Moves particles and buckets them by cell: generated code, garbage collection and hashing.
class Particle {
  constructor(seed) {
    Object.assign(this, { x: seed % 311, y: seed % 173, dx: (seed % 7) - 3, dy: (seed % 5) - 2 });
  }
  moved() {
    this.x = (this.x + this.dx + 311) % 311;
    this.y = (this.y + this.dy + 173) % 173;
    return `${this.x >> 3},${this.y >> 3}`;
  }
}

const particles = Array.from({ length: 20000 }, (_, index) => new Particle(index * 2654435761));
let crowded = 0;
for (let step = 0; step < 250; step++) {
  const cells = new Map();
  for (const particle of particles) {
    const cell = particle.moved();
    cells.set(cell, (cells.get(cell) ?? 0) + 1);
  }
  crowded += [...cells.values()].sort((a, b) => b - a)[0];
}
console.log(crowded);
