// Checks FHIR resources against the R4 StructureDefinitions and their invariants.
// Reads one bundle as JSON from each line, and answers each with a line: a list of errors.

import { createInterface } from "node:readline";
import { indexStructureDefinitionBundle, validateResource } from "@medplum/core";
import { readJson } from "@medplum/definitions";
import { invariantErrors } from "./invariants.mjs";

const HEART_RATE_CODE = "8867-4";

indexStructureDefinitionBundle(readJson("fhir/r4/profiles-types.json"));
indexStructureDefinitionBundle(readJson("fhir/r4/profiles-resources.json"));
const heartRateProfile = readJson("fhir/r4/profiles-others.json").entry.find(
  (entry) => entry.resource.id === "heartrate",
).resource;

function errorsOf(resource, profile) {
  let issues;
  try {
    issues = validateResource(resource, { profile });
  } catch (error) {
    if (!error.outcome) throw error;
    issues = error.outcome.issue;
  }
  return issues
    .filter((issue) => issue.severity === "error")
    .map((issue) => `${issue.expression}: ${issue.details.text}`);
}

// R4 requires its profile of every observation that has the code of a heart rate.
function profileOf(resource) {
  const isHeartRate = resource.code?.coding?.some((coding) => coding.code === HEART_RATE_CODE);
  return isHeartRate ? heartRateProfile : undefined;
}

for await (const line of createInterface({ input: process.stdin })) {
  const bundle = JSON.parse(line);
  const ofEntries = bundle.entry.flatMap(({ resource }) => errorsOf(resource, profileOf(resource)));
  console.log(JSON.stringify([...errorsOf(bundle), ...ofEntries, ...invariantErrors(bundle)]));
}
