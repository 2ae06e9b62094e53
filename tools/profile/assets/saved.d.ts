// The parts of a saved profile that the page reads. `src/saved/` says what they mean.

declare namespace Saved {
  interface Profile {
    instructions: number;
    command: string[];
    cpu: string;
    machine: string;
    only_in: string | null;
    ending: string;
    missing_processes: number;
    processes: { pid: number; command: string[]; instructions: number }[];
    threads: { pid: number; tid: number; instructions: number }[];
    objects: { name: string; instructions: number }[];
    functions: { name: string; object: string; instructions: number; inclusive: number; calls: number }[];
    lines: { function: number; file: string; line: number; instructions: number }[];
    calls: { caller: number; callee: number; file?: string; line?: number; calls: number; instructions: number }[];
    stacks: { parent: number | null; function: number | null; instructions: number }[];
    regions: Region[];
  }

  interface Region {
    name: string;
    instructions: number;
    share: number;
    entries: number;
    class: string;
    limit: string;
    remedy: string;
    strands: number;
    bundle_fill: number;
    speculation: { successes: number; failures: number };
    exits: { from: number; to: string; taken: number }[];
    loops: { address: number; entries: number; iterations: number; trip_count: number }[];
    code: Instruction[];
    traces: Trace[];
  }

  interface Instruction {
    address: number;
    text: string;
    count: number;
    trace: number;
    source?: string;
  }

  interface Trace {
    address: number | null;
    count: number;
    cycles: number;
    operations: { text: string; strand: number; address: number }[];
    waits: { from: number; to: number; kind: string; register: string }[];
    bundles: { template: string; slots: (number | null)[]; stops: number[] }[];
  }
}
