import type { Source } from '../source.js';

/** A path below `input`. The empty one is all of it. */
export type InputPath = readonly string[];

/** Strings and comments come first, so that nothing in them is taken for code. */
const TOKENS = /"(?:\\.|[^"\\\n])*"|`[^`]*`|#[^\n]*|(?<template>\$["`])|(?<![A-Za-z_])input\b(?<path>(?:\.\w+)*)/g;

/**
 * The parts of the input that some Rego can read. Rego reaches its input only through the word `input`,
 * so it sees nothing outside the names that are written after that word. An import, a bracket or a bare
 * `input` ends the path there, and all below it counts as read.
 */
export function inputPathsIn(sources: readonly Pick<Source, 'name' | 'text'>[]): InputPath[] {
  const paths: InputPath[] = [];
  for (const { text } of sources.filter(({ name }) => name.endsWith('.rego'))) {
    for (const { groups: { template, path } = {} } of text.matchAll(TOKENS)) {
      // A template string holds code.
      if (template) return [[]];
      if (path !== undefined) paths.push(path.split('.').slice(1));
    }
  }
  return paths;
}
