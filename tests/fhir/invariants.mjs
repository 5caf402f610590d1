// What Medplum's validator leaves out of R4: some invariants, and the required value sets.

import { readJson } from "@medplum/definitions";
import fhirpath from "fhirpath";
import model from "fhirpath/fhir-context/r4/index.js";

const published = new Map(
  ["profiles-types", "profiles-resources", "valuesets"]
    .flatMap((name) => readJson(`fhir/r4/${name}.json`).entry)
    .map(({ resource }) => [resource.url, resource]),
);
const compiled = new Map();

function elementsOf(type) {
  return published.get(`http://hl7.org/fhir/StructureDefinition/${type}`).snapshot.element;
}

function holds(value, path, { key, expression }, resource) {
  if (!compiled.has(path + key)) {
    compiled.set(path + key, fhirpath.compile({ base: path, expression }, model, { traceFn() {} }));
  }
  return compiled.get(path + key)(value, { resource, rootResource: resource })[0] !== false;
}

function codesIn(concepts) {
  return concepts.flatMap(({ code, concept }) => [code, ...codesIn(concept ?? [])]);
}

// A value set that R4 does not list in full, such as that of media types, allows any code.
function allows(binding, code) {
  if (binding?.strength !== "required") return true;
  return published.get(binding.valueSet.split("|")[0]).compose.include.some((part) => {
    const concepts = part.concept ?? published.get(part.system)?.concept;
    return !concepts || codesIn(concepts).includes(code);
  });
}

// Returns the definition of a key and the type of its value, also for a choice such as value[x].
function findElement(elements, path) {
  const exact = elements.find((each) => each.path === path);
  if (exact) return [exact, exact.type?.[0].code];
  const choice = elements.find(
    (each) => each.path.endsWith("[x]") && path.startsWith(each.path.slice(0, -3)),
  );
  return [choice, choice && path.slice(choice.path.length - 3)];
}

function* errorsIn(value, type, path, resource) {
  const elements = elementsOf(type);
  for (const rule of elements.find((each) => each.path === path).constraint ?? []) {
    if (rule.severity === "error" && !holds(value, path, rule, resource)) {
      yield `${path}: ${rule.key}`;
    }
  }
  for (const [key, children] of Object.entries(value)) {
    const [element, childType] = findElement(elements, `${path}.${key}`);
    for (const child of element ? [children].flat() : []) {
      if (typeof child !== "object") {
        if (!allows(element.binding, child)) yield `${element.path}: unknown code`;
      } else if (child.resourceType) {
        yield* invariantErrors(child);
      } else if (childType === "BackboneElement") {
        yield* errorsIn(child, type, element.path, resource);
      } else {
        yield* errorsIn(child, childType, childType, resource);
      }
    }
  }
}

export function invariantErrors(resource) {
  return [...errorsIn(resource, resource.resourceType, resource.resourceType, resource)];
}
