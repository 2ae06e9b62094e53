// What the page of a profile is given. `src/render/html/` and `src/schema/` say what it means.

interface PageData {
  profile: Saved.Profile;
  events: string[];
  functions: { name: string; object: string; short: string; origin?: string }[];
  inlined: number[];
  sources: { file: string; lines: Record<number, string | undefined>; problem: string | null }[];
  disassembly: { budget: number; functions: ([address: number, text: string][][] | null)[] };
}

declare namespace Saved {
  interface Cost {
    instructions: number;
    repetitions?: number;
    events?: Record<string, number | undefined>;
  }

  interface Place {
    file?: string;
    line?: number;
  }

  interface Profile extends Cost {
    command: string[];
    cpu: string;
    machine: string;
    only_in: string | null;
    matches?: { pattern: string; functions: string[] }[];
    with_threads?: boolean;
    ending: string;
    missing_processes: number;
    processes: { pid: number; command: string[]; instructions: number; ending?: string }[];
    threads: { pid: number; tid: number; instructions: number }[];
    objects: { name: string; instructions: number }[];
    functions: Function[];
    lines: Line[];
    own_lines: OwnLine[];
    inlined: (Cost & Place & { function: number; parent?: number })[];
    calls: Call[];
    stacks: { parent: number | null; function: number | null; instructions: number }[];
    regions: Region[];
  }

  interface Function extends Cost, Place {
    inclusive: number;
    calls: number;
    code?: Span[];
  }

  interface Span extends Omit<Cost, "instructions"> {
    address: number;
    length: number;
    count: number;
    line?: number;
    inlined?: number;
    in_stubs?: number;
  }

  interface Line extends Cost, Place {
    function: number;
  }

  interface OwnLine extends Cost, Place {
    name: string;
    in_libraries: number;
  }

  interface Call extends Place {
    caller: number;
    callee: number;
    calls: number;
    instructions: number;
    sites?: { address: number; calls: number; instructions: number }[];
  }

  interface Region {
    function: number;
    address: number;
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
