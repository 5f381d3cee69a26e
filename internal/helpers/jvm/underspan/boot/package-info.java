/**
 * What stays in a JVM for good. A JVM keeps the first version of these classes that it is given, and every later helper
 * must work with that. So a change to what they offer, to the order or to the report needs a package of another name.
 */
package underspan.boot;
