import { type Command, InvalidArgumentError } from 'commander';

/** A command's module. `run` takes its arguments and then its options, and gives false for exit status 1. */
type Module = { run(...args: never[]): Promise<boolean | undefined> };

/** Adds a command whose code is loaded only when it runs. */
export function add(parent: Command, usage: string, description: string, load: () => Promise<Module>): Command {
  return parent
    .command(usage)
    .description(description)
    .action(async function (this: Command) {
      const passed = await (await load()).run(...([...this.processedArgs, this.optsWithGlobals()] as never[]));
      if (passed === false) process.exitCode = 1;
    });
}

/** Collects an option that may be given more than once. */
export function many(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

export function whole(text: string): number {
  if (!/^[1-9]\d{0,5}$/.test(text)) throw new InvalidArgumentError('Give a whole number from 1 to 999999.');
  return Number(text);
}
